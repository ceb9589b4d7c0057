"""Checks that a source of evidence keeps the contract that the engines, the store and a daily schedule rely on."""

from __future__ import annotations

import pickle
from typing import Any

import numpy as np
import pandas as pd

from switchingflow.data.corpus import LocalCorpus
from switchingflow.data.histories import Histories
from switchingflow.data.rows import histories_of
from switchingflow.data.sequences import TARGET, Timelines
from switchingflow.data.survey import Survey
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.engines.frames import Frame, as_table
from switchingflow.engines.local.engine import LocalEngine
from switchingflow.evidence.source import Source, Texts
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.io.files import arrays
from switchingflow.io.tables.columns import ACTION, ID
from switchingflow.kinds import KINDS
from switchingflow.options import Settings
from switchingflow.phases.detect.detecting import joined

LATER_SHARE = 0.25  # of the times: these events are the input, and the others the history
N_DAYS, N_BLOCKS = 4, 3
ROUNDING = 1e-5


def _some_log() -> pd.DataFrame:
    """Three weeks of visits, with a few huge amounts and a flood near the end."""
    random, n = np.random.default_rng(0), 6000
    users, seconds = random.integers(40, size=n), random.integers(21 * 86400, size=n)
    users[:300], seconds[:300] = 0, 19 * 86400 + 43200 + np.arange(300)
    return pd.DataFrame(
        {
            "user": [f"u{user}" for user in users],
            "time": pd.Timestamp("2026-01-05") + pd.to_timedelta(seconds * 10**6 + np.arange(n), "us"),
            "action": np.array(["home", "search", "view", "cart", "pay"])[(users + random.geometric(0.5, n)) % 5],
            "country": np.array(["NL", "DE", "FR"])[(users + (random.random(n) < 0.02)) % 3],
            "amount": random.lognormal(3, 0.4, n) * np.where(random.random(n) < 0.01, 50, 1),
        }
    )


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise AssertionError(f"the source {fault}")


def _require_same(one: np.ndarray, other: np.ndarray, when: str) -> None:
    _require(np.allclose(one, other, rtol=ROUNDING, atol=ROUNDING), f"gives other evidence {when}")


def _of_events(source: Source, timelines: Timelines) -> np.ndarray:
    found = source.judge(timelines).log_ratio
    _require(np.shape(found) == timelines.targets.shape, "must give one log ratio for each target")
    _require(np.isfinite(found).all(), "gives a log ratio that is not finite")
    return found


def _of_users(source: Source, timelines: Timelines) -> np.ndarray:
    found = source.judge_users(timelines)
    found = np.zeros(len(timelines)) if found is None else found
    _require(np.shape(found) == (len(timelines),) and np.isfinite(found).all(), "must give each user one log ratio")
    return found


def _through_files(stored: dict[str, Any]) -> dict[str, Any]:
    is_flat = not any(isinstance(each, dict) for each in stored.values())
    return arrays.from_parquet(arrays.to_parquet(stored)) if is_flat else stored


def check_source(source: type[Source], log: Frame | None = None, **options: Any) -> None:
    """Check that a source gives the same evidence under any blocks and row order, after saving, and a day at a time.

    Parameters
    ----------
    source : type
        A subclass of `Source`.
    log : a pandas, polars or Arrow table, optional
        Events on which it has something to say. By default, three weeks of visits with a `country` and an `amount`.
    **options
        Reading and model options for that log.

    Raises
    ------
    AssertionError
        With the first rule that the source breaks.

    Examples
    --------
    >>> from switchingflow.evidence.values.source import Values
    >>> check_source(Values)
    """
    _require(source.kind in KINDS, f"must have one of the kinds {', '.join(KINDS)}")
    settings = Settings.of(options | ({"attribute_cols": "country", "value_cols": "amount"} if log is None else {}))
    events = LocalEngine().events_of(as_table(_some_log() if log is None else log), settings.reading)
    rows = events.ordered()
    everything, names = histories_of(rows), dict(zip(rows[ID].to_pylist(), rows[ACTION].to_pylist()))
    is_later = everything.times > np.quantile(everything.times, 1 - LATER_SHARE)
    _require(is_later.any(), "can only be checked on a log with times")
    history, new = everything.where(~is_later), everything.where(is_later)
    ids, counts = np.unique(history.ids, return_counts=True)
    labels = np.array([names[each] for each in ids.tolist()], object)
    vocabulary = Vocabulary.of(ids, labels, counts, len(history.ids), settings.min_count, None)

    def fitted(blocks: list[Histories]) -> Source:
        survey = Survey.of(corpus := LocalCorpus(blocks), len(history.ids), settings.fitting)
        found = source.fit(TrainingLog(corpus, survey, vocabulary, settings.fitting))
        _require(found is not None, "has nothing to say on this log; give one on which it has")
        assert found is not None
        return found

    def timelines(new: Histories) -> Timelines:
        stored = history.select(pd.Index(history.keys).get_indexer(new.keys))
        return vocabulary.encode(joined(stored, new, np.full(len(new.ids), TARGET, np.uint8), True))

    one, whole, random = fitted([history]), timelines(new), np.random.default_rng(0)
    before = pickle.dumps(whole)
    by_event, by_user = _of_events(one, whole), _of_users(one, whole)
    _require(pickle.dumps(whole) == before, "changes the timelines that it is given")
    _require(np.ptp(by_event) or np.ptp(by_user), "gives all the same evidence on this log, so nothing can be checked")

    others = {
        "when it is fitted on other blocks, in another order": fitted(
            history.select(random.permutation(len(history.keys))).split(N_BLOCKS)
        ),
        "after it is saved and loaded": source.load(_through_files(one.save())),
        "after it is sent to a worker": pickle.loads(pickle.dumps(one)),
    }
    for when, other in others.items():
        _require_same(by_event, _of_events(other, whole), when)
        _require_same(by_user, _of_users(other, whole), when)

    places = pd.Series(np.arange(len(by_event))).groupby(whole.owners[whole.targets]).indices
    for users in np.array_split(random.permutation(len(whole)), min(N_BLOCKS, len(whole))):
        block, when = whole.select(users), "when other users are judged beside one"
        _require_same(by_event[np.concatenate([places[user] for user in users])], _of_events(one, block), when)
        _require_same(by_user[users], _of_users(one, block), when)

    # A day's job judges the day with the days before it, which are context.
    ends = np.quantile(new.times, np.arange(1, N_DAYS + 1) / N_DAYS)
    for end in ends:
        so_far = _of_events(one, timelines(new.where(new.times <= end)))
        if end == ends[-1] or not source.looks_ahead:
            _require_same(by_event[new.times <= end], so_far, "a day at a time; if it must, set looks_ahead")

    strongest = np.sort(whole.targets[np.argsort(-by_event)[:10]])
    attributes = {name: ["a value"] * len(strongest) for name in events.attributes}
    texts = Texts(vocabulary.name_of, list(events.values), attributes)
    if np.ptp(by_event):
        reasons = one.reasons(*whole.narrowed_to(strongest), texts)
        _require([type(each) for each in reasons] == [str] * len(strongest), "must give one reason for each event")
    _require(len(one.user_reasons(whole, texts._replace(attributes={}))) == len(whole), "must give each user a reason")
