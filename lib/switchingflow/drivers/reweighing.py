"""People's answers on either engine: reads rules and verdicts, finds the verdicts' events, and reweighs a model."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.histories import Histories
from switchingflow.data.rows import histories_of
from switchingflow.data.sequences import TARGET
from switchingflow.drivers import verdict_tables
from switchingflow.engines.base import Engine
from switchingflow.engines.frames import Frame, as_table
from switchingflow.engines.local.corpus import one_blas_thread
from switchingflow.errors import UserError
from switchingflow.evidence import weights
from switchingflow.feedback import rules
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.io.files.locations import LocalLocation
from switchingflow.io.tables.table import ArrowTable
from switchingflow.options import ReadSettings, Settings
from switchingflow.phases.detect.detecting import joined
from switchingflow.reading.events import Events
from switchingflow.store import history as codec
from switchingflow.store.stored_model import StoredModel

# A verdict on a whole user is taken to be about their strangest events, which are what a person was shown.
STRANGEST = 5
# This is for one user and label, since thousands of like events say little more.
MOST_OF_ONE_USER = 50
MOST_EXAMPLES = 10_000


def rules_of(engine: Engine, given: str | Sequence[Any] | None, zone: str) -> list[rules.Rule]:
    """Takes a Python caller's list, or a file: on this machine, as --conf is, or else on the engine's file system."""
    if not isinstance(given, str):
        return rules.parsed(given, "ignore", zone)
    if (
        not (file := LocalLocation(given) if os.path.isfile(given) else engine.location(given)).exists()
        or file.is_folder()
    ):
        raise UserError(f"--ignore {given} is no file")
    return rules.from_file(file.read(), given, zone)


def read(engine: Engine, given: str | Frame, reading: ReadSettings, events: Events | None) -> Verdicts:
    """Takes a path or a table. Without `events`, the log's columns are those that `reading` names."""
    date, _, time = (reading.time_col or "time").rpartition(",")
    named = {"user": reading.user_col, "time": None if time == "none" else time, "date": date or None}
    named = events.named({name: name for name in events.columns}) if events else named
    if not isinstance(given, str):
        return verdict_tables.from_table(as_table(given).collect(), "the table of verdicts", reading, named)
    plain = ReadSettings(time_zone=reading.time_zone)
    if (table := engine.read_rows(given, plain, ["label"])) is None:
        raise UserError(f"{given} is empty; it needs the columns {named['user']!r} and 'label'")
    return verdict_tables.from_table(table.first(10 * verdict_tables.MOST_VERDICTS), given, reading, named)


def on_alerts(engine: Engine, path: str) -> dict[str, bool]:
    """Returns the labels of the verdicts that name an alert."""
    table = engine.read_rows(path, ReadSettings(), ["label"])
    return {} if table is None else verdict_tables.on_alerts(table.first(10 * verdict_tables.MOST_VERDICTS), path)[0]


def _blocks(
    engine: Engine, model: StoredModel, users: pa.Array, logs: Sequence[Events]
) -> list[tuple[Histories, Histories]]:
    """These users' events in each log and then in the stored history, each beside that history."""
    history_of = model.histories(users)
    logs = [events.with_templates(model.fitted.metadata.templates) for events in logs]
    blocks = [histories_of(events.ordered(users.to_pylist())) for events in logs]
    if model.reviewed:
        blocks.append(
            codec.from_table(model.reviewed.rows_of(pa.table({"user": users})), model.widths._replace(states=0))
        )
    stored = history_of(users)
    blocks.append(stored.select(np.flatnonzero(np.diff(stored.offsets))))
    return [(history_of(block.users), block) for block in blocks if len(block.keys)]


def after_fit(
    engine: Engine, model: StoredModel, verdicts: Verdicts, training: Events, others: Sequence[Events], seed: int
) -> StoredModel:
    """The history lacks the confirmed outliers, so their users' rows are kept apart, for now and for `calibrate`."""
    if verdicts.is_only_on_alerts:
        return model
    block = histories_of(
        training.with_templates(model.fitted.metadata.templates).ordered(verdicts.users.unique().to_pylist())
    )
    model = dataclasses.replace(model, reviewed=ArrowTable.of(*codec.to_tables(block))) if len(block.keys) else model
    return reweighed(engine, model, verdicts, [each for each in others if each is not training], seed)


def again(
    engine: Engine, model: StoredModel, given: str | Frame, settings: Settings, logs: Sequence[Events]
) -> StoredModel:
    """Learns from the verdicts for a model that is fitted already."""
    reading = settings.reading if model.fitted.metadata.timed else settings.reading.replace(time_col="none")
    return reweighed(engine, model, read(engine, given, reading, logs[0] if logs else None), logs, settings.seed)


def reweighed(engine: Engine, model: StoredModel, verdicts: Verdicts, logs: Sequence[Events], seed: int) -> StoredModel:
    """A verdict counts in the first of the logs that has its events. The model must be calibrated afterwards."""
    model, users = model.with_weights(None, None), verdicts.users.unique()
    if verdicts.is_only_on_alerts:
        return model
    scorer, left, disputed, parts = model.fitted.scorer, verdicts, 0, []
    for history, block in _blocks(engine, model, users, logs) if len(users) else ():
        settled = left.settled(block)
        left, disputed = left.without(settled.matched), disputed + len(settled.disputed)
        if not (is_said := settled.is_real | settled.is_fine).any():
            continue
        timelines = joined(history, block, np.full(len(block.ids), TARGET, np.uint8), model.fitted.metadata.timed)
        timelines = timelines.select(chosen := np.flatnonzero(np.add.reduceat(is_said, block.offsets[:-1])))
        events = block.timelines().replace(history_index=np.arange(len(block.ids))).select(chosen).history_index
        with one_blas_thread():
            sequence, ratios = scorer.log_ratios(timelines)
        keys, labels = timelines.keys[timelines.owners[timelines.targets]], settled.is_real[events]
        score = scorer.unweighted.score(sequence, ratios)
        kept = _kept(keys, labels, score, is_said[events], settled.by_user_alone[events])
        parts.append((sequence[kept], ratios[kept], labels[kept], keys[kept]))
    found: dict[str, Any] = {
        "given": len(verdicts) + verdicts.n_unusable,
        "unmatched": len(left) + verdicts.n_unusable,
        "contradictory": disputed,
    }
    if not parts or not scorer.unweighted.names:
        cause = "this model has only one kind of evidence" if parts else "none of them could be used"
        return model.with_weights(None, found | {"learned": f"nothing, since {cause}"})
    sequence, ratios, labels, keys = map(np.concatenate, zip(*parts))
    some = np.argsort(keys, kind="stable")[:MOST_EXAMPLES]
    owners = np.unique(keys[some], return_inverse=True)[1]
    new, told = weights.learn(scorer.unweighted, sequence[some], ratios[some], labels[some], owners, seed)
    return model.with_weights(new, found | told)


def _kept(
    keys: np.ndarray, labels: np.ndarray, score: np.ndarray, is_said: np.ndarray, is_vague: np.ndarray
) -> np.ndarray:
    """Returns the events to learn from. `is_vague` marks those that only a verdict on their user is about."""
    table = pd.DataFrame({"key": keys, "label": labels, "is_vague": is_vague, "score": score})[is_said]
    alike = table.groupby(["key", "label", "is_vague"]).score
    is_spaced = alike.cumcount() % -(-alike.transform("size") // MOST_OF_ONE_USER) == 0
    return table.index[
        np.where(table.is_vague, alike.rank(method="first", ascending=False) <= STRANGEST, is_spaced)
    ].to_numpy()
