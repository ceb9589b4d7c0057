"""The experiments of the paper's section 5. They are small, so each model is one task."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pandas as pd

from switchingflow.data.sequences import Sequences
from switchingflow.engines.base import Engine
from switchingflow.evaluation import injection, measures, synthetic
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.io.tables.columns import ACTION, USER
from switchingflow.kernels.support import rng
from switchingflow.options import Settings

Tables = dict[str, pd.DataFrame]
# Slowest first, to keep the cores busy. All but the last follow the paper: its rank, calibrated by simulation.
DETECTORS: dict[str, dict[str, Any]] = {
    **{
        name: {"model": name, "preset": "paper"}
        for name in ("lstm", "rnn", "skipgram", "tribeflow", "switchingflow", "hmm", "ngram")
    },
    "hmm-viterbi": {"model": "hmm-viterbi", "preset": "paper", "environments": 30},
    **{name: {"model": name, "preset": "paper"} for name in ("bag", "popular")},
    "default": {},
}
LASTFM_ARTISTS, LASTFM_USERS, LASTFM_HISTORY, LASTFM_TEST, LASTFM_SCORED = 5000, 982, 125, 25, 100
MSNBC_USERS, MSNBC_TEST = 3203, 10
SOCIAL_USERS = 2000
VOCABULARY_SIZES = (50, 200, 500, 2000, 5000)
ALL_ACTIONS_NULL_EVENTS = 10_000  # ranking every action is slow


def run(engine: Engine, settings: Settings) -> Tables:
    """`models`, if given, picks among the names in DETECTORS."""
    chosen = settings.models.split(",") if settings.models != Settings().models else DETECTORS
    detectors = [
        (name, DETECTORS.get(name, {"model": name, "preset": "paper"}) | _shared_options(settings)) for name in chosen
    ]
    experiment = {"lastfm": _lastfm, "msnbc": _msnbc, "social": _social, "timing": _timing}[str(settings.experiment)]
    return experiment(engine, detectors, settings)


def _shared_options(settings: Settings) -> dict[str, Any]:
    return {"seed": settings.seed, "sweeps": settings.sweeps, "cross_fit": False}


def _read(engine: Engine, settings: Settings) -> pd.DataFrame:
    events = engine.read_events(settings.required("input"), settings.reading)
    rows = events.ordered().select([USER, ACTION]).rename_columns(["user", "action"]).to_pandas()
    return rows.assign(time=rows.groupby("user").cumcount())


def _results(detector: OpenFit, log: pd.DataFrame, samples: int) -> Any:
    scorer = detector.fitted.scorer.with_sequence(samples=samples)
    is_slow = scorer.statistic != "refined" and samples > Settings().samples
    budget = ALL_ACTIONS_NULL_EVENTS if is_slow else type(scorer.model).calibration_events
    scorer.model.calibration_events = budget  # type: ignore[misc]
    is_simulated = detector.fitted.metadata.settings.calibration == "simulate"
    detector = detector.replace(scorer=scorer, holdout_scorer=None if is_simulated else detector.fitted.holdout_scorer)
    return detector.flagger()(detector.timelines(log), explain_up_to=0)


def _detect(
    detector: tuple[str, dict[str, Any]], task: tuple[pd.DataFrame, pd.DataFrame, tuple[int, ...]]
) -> list[Any]:
    history, test, sample_sizes = task
    fitted = OpenFit.fit(history, **detector[1])
    return [_results(fitted, test, samples) for samples in sample_sizes]


def _tables(detectors: list[Any], results: list[Any], labels: pd.Series) -> pd.DataFrame:
    return pd.concat(
        measures.detection_table(name, labels.to_numpy(), found.score, found.p_value)
        for (name, _), found in zip(detectors, results)
    )


def _lastfm(engine: Engine, detectors: list[Any], settings: Settings) -> Tables:
    """Section 5.1: users simulated from one 10-state HMM per cluster, with another cluster's favourites put in."""
    real = _read(engine, settings)
    real = real[real.action.isin(real.action.value_counts().index[:LASTFM_ARTISTS])]
    groups, length = injection.cluster_users(real, settings.seed), LASTFM_HISTORY + LASTFM_TEST

    def simulate(group: int, real: pd.DataFrame) -> pd.DataFrame:
        options = {"model": "hmm", "environments": 10, "min_count": 1} | _shared_options(settings)
        model = OpenFit.fit(real[real.user.map(groups) == group], **options).fitted.scorer.model
        numbers = np.arange(group, LASTFM_USERS, injection.N_CLUSTERS)
        nobody = Sequences(
            np.zeros(len(numbers) + 1, np.int64),
            numbers.astype(np.uint64),
            np.empty(0, np.int32),
            np.empty((0, 0), np.uint16),
        )
        actions = model.vocabulary.labels[
            model.simulate(nobody, np.full(len(numbers), length), rng.salt(settings.seed, "lastfm"))
        ]
        return pd.DataFrame(
            {"user": np.repeat(numbers, length), "time": np.tile(np.arange(length), len(numbers)), "action": actions}
        )

    log = pd.concat(engine.each(simulate, range(injection.N_CLUSTERS), real)).sort_values(["user", "time"])
    history, clusters = log[log.time < LASTFM_HISTORY], pd.Series(np.arange(LASTFM_USERS) % injection.N_CLUSTERS)
    test = injection.inject(log[log.time >= LASTFM_HISTORY], "cluster", 0.08, settings.seed, clusters)
    test = test[test.user < LASTFM_SCORED]
    everything, sampled = zip(
        *engine.each(_detect, detectors, (history, test.drop(columns="label"), (LASTFM_ARTISTS + 1, 500)))
    )

    examples = test.assign(popularity=test.action.map(history.action.value_counts(normalize=True)))
    for (name, _), found in zip(detectors, sampled):
        if name in ("switchingflow", "default"):
            examples[f"p_value_{name}"] = found.p_value
    first_two = examples.user[examples.label].unique()[:2]
    return {
        "figure-3a-all-actions": _tables(detectors, list(everything), test.label),
        "figure-3b-sampled": _tables(detectors, list(sampled), test.label),
        "figure-5-examples": examples[examples.user.isin(first_two)],
        "figure-5-correlation": examples[~examples.label]
        .filter(regex="^p")
        .corr("spearman")
        .popularity.iloc[1:]
        .reset_index(),
    }


def _msnbc(engine: Engine, detectors: list[Any], settings: Settings) -> Tables:
    """Section 5.2. The paper does not say which users it kept; these are drawn from those with at least 30 pages."""
    log = _read(engine, settings)
    lengths = log.groupby("user").size()
    long = lengths[lengths >= 3 * MSNBC_TEST]
    log = log[log.user.isin(long.sample(min(MSNBC_USERS, len(long)), random_state=settings.seed).index)]
    is_test = log.groupby("user").cumcount(ascending=False) < MSNBC_TEST
    test = injection.inject(log[is_test], "uniform", 0.11, settings.seed)
    found = engine.each(_detect, detectors, (log[~is_test], test.drop(columns="label"), (500,)))
    return {"figure-4": _tables(detectors, [each for [each] in found], test.label)}


def _social(engine: Engine, detectors: list[Any], settings: Settings) -> Tables:
    """Section 5.4 on generated likes, with planted social likes and with none; the pins are the same in both."""
    users = np.arange(SOCIAL_USERS)
    logs = [
        synthetic.events(users, SOCIAL_USERS, rate, settings.seed).to_pandas() for rate in (settings.social_rate, 0)
    ]
    logs = [log.assign(time=log.time.astype(np.int64)) for log in logs]
    pairs = set(synthetic.friends(users, SOCIAL_USERS).to_pandas().itertuples(index=False, name=None))

    def test(detector: tuple[str, dict[str, Any]], logs: list[pd.DataFrame]) -> list[pd.DataFrame]:
        fitted, tables = OpenFit.fit(logs[1][logs[1].kind != "like"], **detector[1]), []
        for likes in (log[log.kind == "like"] for log in logs):
            is_friend = np.array(
                [(user, owner) in pairs or (owner, user) in pairs for user, owner in zip(likes.user, likes.owner)]
            )
            tables.append(
                measures.friendship_table(_results(fitted, likes, 500).p_value, is_friend, np.ones(len(likes)))
            )
            tables[-1].insert(0, "model", detector[0])
        return tables

    planted, none = map(pd.concat, zip(*engine.each(test, detectors, logs)))
    return {"figure-6-planted": planted, "figure-6-none-planted": none}


def _timing(engine: Engine, detectors: list[Any], settings: Settings) -> Tables:
    """Figure 7, in a single task so that nothing else competes for the core."""

    def measure(_: int, __: None) -> pd.DataFrame:
        rows, random = [], np.random.default_rng(settings.seed)
        for size in VOCABULARY_SIZES:
            actions = random.permutation(np.concatenate([np.arange(size), random.zipf(1.3, 20_000 - size) % size]))
            log = pd.DataFrame(
                {"user": np.arange(20_000) // 25, "time": np.arange(20_000) % 25, "action": actions.astype(str)}
            )
            for name, options in detectors:
                if name in ("default", "bag", "popular", "hmm-viterbi"):  # they rank no replacements
                    continue
                fixed = {
                    "sweeps": 1,
                    "environments": 30,
                    "jump_candidates": 0.2,
                    "window": 2 if name in ("ngram", "tribeflow") else None,
                }
                detector = OpenFit.fit(log, **options | fixed)
                timelines, model = (
                    detector.timelines(log[:500].assign(time=log.time + 25)),
                    detector.fitted.scorer.model,
                )
                for sampled in (False, True):
                    model.assess(
                        timelines.select(np.arange(1)), 500 if sampled else size, 0
                    )  # builds tables, loads kernels
                    started = time.perf_counter()
                    model.assess(timelines, 500 if sampled else size, 0)
                    rows.append(
                        {
                            "model": name,
                            "actions": size,
                            "sampled": sampled,
                            "milliseconds": (time.perf_counter() - started) * 1000 / len(timelines),
                        }
                    )
        return pd.DataFrame(rows)

    return {"figure-7": engine.each(measure, [0])[0]}
