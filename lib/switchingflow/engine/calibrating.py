"""Phase B: the null distributions of the statistic, from simulation and from events that the model did not count."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from switchingflow.data.corpus import Workers
from switchingflow.data.sequences import MEMORY, NO_STATE, NOT_IN_HISTORY, TARGET, Timelines, offsets_of, ranges
from switchingflow.engine import groups
from switchingflow.engine.calibration import BREAKDOWNS, Calibration, Reference
from switchingflow.engine.fitting import Fitted
from switchingflow.engine.scorer import Scorer
from switchingflow.errors import UserError
from switchingflow.kernels.support import rng
from switchingflow.refine.classifier import as_newcomers
from switchingflow.stats.nulls import EmpiricalNull, GroupQuantileMap
from switchingflow.stats.users import UserNull

NEWCOMER_LENGTHS = (1, 3, 6, 18, 30)
FEWEST_EVENTS, FEWEST_IN_GROUP, FEWEST_NEWCOMERS = 200, 300, 1500
FEWEST_USERS_IN_GROUP = 50
LONGEST_SIMULATED = 2_000
TASK_TARGETS = 25_000
# Held-out events are scored by the holdout fit, so a block of equal scores moves a little under the final one.
# Scores this close count as tied, or the whole block could cross the threshold at once.
NEAR_TIE = 0.1
NO_MAP = GroupQuantileMap(np.empty((0, 3)))


class Sample(NamedTuple):
    """Scored events that are taken to be normal."""

    statistic: np.ndarray
    rank_p_value: np.ndarray
    group: np.ndarray
    half: np.ndarray  # splits the users in two, to check on one half a calibration made on the other
    length: np.ndarray
    popularity: np.ndarray
    new_user: np.ndarray
    opens: np.ndarray  # the first target of its timeline

    def where(self, mask: np.ndarray) -> Sample:
        return Sample(*(column[mask] for column in self))

    @classmethod
    def join(cls, parts: list[Sample]) -> Sample:
        return cls(*map(np.concatenate, zip(*parts)))


def calibrate(workers: Workers, fitted: Fitted, method: str, seed: int) -> Calibration:
    scorer, method = fitted.scorer, _feasible(method, fitted)
    simulated = _simulate(workers, fitted, seed)
    held_out, newcomers, in_sample = _score_real_events(workers, fitted, method)

    out_of_sample = _reference(scorer, method, simulated, held_out, newcomers)
    normal = simulated if held_out is None or method == "simulate" else held_out
    p_values = out_of_sample.p_values(normal.statistic, normal.group)[1]
    return Calibration(
        method=method,
        out_of_sample=out_of_sample,
        in_sample=out_of_sample if in_sample is None else _reference(scorer, method, simulated, in_sample, None),
        ranks=[
            EmpiricalNull.of(-sample.rank_p_value) for sample in ([simulated, normal] if method == "both" else [normal])
        ],
        users=UserNull.fit(np.append(np.flatnonzero(normal.opens), len(normal.opens)), p_values),
        checks=_checks(scorer, method, simulated, held_out, newcomers),
    )


def _feasible(method: str, fitted: Fitted) -> str:
    if fitted.scorer.statistic == "refined" and method == "simulate":
        raise UserError(
            "a refined model cannot be calibrated by simulation alone; fit with --calibration simulate or --no-refine"
        )
    if not fitted.holdout_scorer and method == "holdout":
        raise UserError("the training log is too small to hold any events out; use --calibration simulate")
    return "simulate" if fitted.scorer.statistic == "baseline" or not fitted.holdout_scorer else method


def _score_real_events(workers: Workers, fitted: Fitted, method: str) -> tuple[Sample | None, ...]:
    """Held-out events, the same cut into new users, and events of the training log; None where not needed."""
    scorer, budget = fitted.scorer, fitted.scorer.model.calibration_events
    held_out = newcomers = in_sample = None
    if fitted.holdout_scorer:
        timelines = fitted.held_out.thinned(1.5 * budget)
        held_out = _score(workers, fitted.holdout_scorer, [timelines], held_out=True)
        if method != "simulate":
            newcomers = _score(workers, fitted.holdout_scorer, _newcomers(timelines, budget // 25), held_out=True)
            if scorer.model.leaves_events_out and fitted.in_sample.n_events >= FEWEST_EVENTS:
                in_sample = _score(workers, scorer, [fitted.in_sample.thinned(3 * budget)], held_out=False)
    return held_out, newcomers, in_sample


def _checks(
    scorer: Scorer, method: str, simulated: Sample, held_out: Sample | None, newcomers: Sample | None
) -> dict[str, np.ndarray]:
    """The p-values of each half of the users under a calibration made on the other half."""
    simulated_halves = _halves(simulated)
    by_half = [
        _reference(scorer, method, *each) for each in zip(simulated_halves, _halves(held_out), _halves(newcomers))
    ]
    by_lift = (
        [Reference(NO_MAP, [EmpiricalNull.of(half.statistic)]) for half in simulated_halves]
        if scorer.statistic == "refined"
        else by_half
    )
    checks = {"simulated_p": _p_values_by_other_half(simulated, by_lift)}
    if held_out is not None:
        checks |= {"p": _p_values_by_other_half(held_out, by_half)}
        checks |= {name: getattr(held_out, name).astype(np.int8) for name in BREAKDOWNS}
    return checks


def _reference(scorer: Scorer, method: str, simulated: Sample, real: Sample | None, cut: Sample | None) -> Reference:
    nulls, quantile_map = [], NO_MAP
    if real is not None and method != "simulate":
        usual = real.where(~real.new_user) if (~real.new_user).sum() >= FEWEST_EVENTS else real
        if scorer.statistic != "rank":
            quantile_map = _quantile_map(real, cut, usual)
        nulls.append(EmpiricalNull.of(usual.statistic + NEAR_TIE * (scorer.statistic != "rank")))
    if method != "holdout" and scorer.statistic != "refined":
        nulls.append(EmpiricalNull.of(quantile_map(simulated.statistic, simulated.group)))
    return Reference(quantile_map, nulls)


def _halves(sample: Sample | None) -> list[Any]:
    return [None if sample is None else sample.where(sample.half == half) for half in (False, True)]


def _p_values_by_other_half(sample: Sample, by_half: list[Reference]) -> np.ndarray:
    p_values = np.empty(len(sample.half))
    for own, reference in zip((sample.half, ~sample.half), by_half):
        p_values[own] = reference.p_values(sample.statistic[own], sample.group[own])[1]
    return p_values


def _quantile_map(real: Sample, cut: Sample | None, usual: Sample) -> GroupQuantileMap:
    """Real users speak for a group where there are enough; sequences `cut` to length fill in for the rest."""
    found, counts = np.unique(real.group, return_counts=True)
    timelines = np.cumsum(real.opens)
    n_users = np.array([len(np.unique(timelines[real.group == group])) for group in found])
    known = found[(counts >= FEWEST_IN_GROUP) & (n_users >= FEWEST_USERS_IN_GROUP)]
    every, unsure = real, np.setdiff1d([] if cut is None else cut.group, known)
    if cut is not None:
        every = Sample.join([real.where(~np.isin(real.group, unsure)), cut.where(np.isin(cut.group, unsure))])
    # In a log of cases or sessions nearly every user is new, and must get the whole of alpha.
    raised = np.intersect1d(known, real.group[real.new_user & (real.length >= 2)])
    return GroupQuantileMap.fit(every.statistic, every.group, usual.statistic, raised, unsure)


def _newcomers(held_out: Timelines, budget: int) -> list[Timelines]:
    """Short sequences with no history, from users whom the model never saw if there are enough of their events."""
    whole = held_out.select(np.flatnonzero(held_out.count(held_out.history_index != NOT_IN_HISTORY) == 0))
    source = (whole if whole.n_events >= FEWEST_NEWCOMERS else held_out).thinned(budget)
    return [as_newcomers(source, length) for length in NEWCOMER_LENGTHS]


def _sample(timelines: Timelines, shared: tuple[Scorer, bool]) -> Sample:
    scorer, held_out = shared
    scores, targets = scorer.score(timelines, held_out), timelines.targets
    owners = timelines.owners[targets]
    halves = (
        rng.uniforms(timelines.keys[owners], timelines.positions[targets] // 1024, rng.salt(scorer.seed, "halves"))
        < 0.5
    )
    return Sample(
        scores.statistic,
        scores.rank_p_value,
        groups.evidence_groups(timelines),
        halves,
        groups.length_bands(timelines.count(timelines.is_target))[owners],
        groups.popularity_bands(scorer.model.vocabulary)[timelines.actions[targets]],
        groups.has_no_history(timelines),
        np.diff(owners, prepend=-1) != 0,
    )


def _score(workers: Workers, scorer: Scorer, samples: list[Timelines], held_out: bool) -> Sample:
    size = TASK_TARGETS * scorer.model.calibration_events // 100_000
    tasks = [batch for sample in samples for batch in sample.batches(size, sample.count(sample.is_target))]
    return Sample.join(workers.each(_sample, tasks, (scorer, held_out)))


def simulated_timelines(scorer: Scorer, users: Timelines, salt: np.uint64) -> Timelines:
    """Each user's history as memory, followed by as many simulated events."""
    vocabulary, lengths = scorer.model.vocabulary, np.minimum(users.lengths, LONGEST_SIMULATED)
    actions = scorer.model.simulate(users, lengths, salt)
    sources = np.minimum(ranges(users.offsets[:-1], users.lengths + lengths), users.n_events - 1)
    joined = users.gather(sources, users.lengths + lengths, users.keys ^ salt)
    new = ranges(offsets_of(users.lengths + lengths)[:-1] + users.lengths, lengths)
    joined.roles[:] = MEMORY
    joined.actions[new], joined.ids[new] = actions, np.append(vocabulary.ids, 0)[actions]
    joined.states[new], joined.history_index[new], joined.roles[new] = NO_STATE, NOT_IN_HISTORY, TARGET
    return joined


def _simulate(workers: Workers, fitted: Fitted, seed: int) -> Sample:
    """About `budget` events: a small log is simulated several times, a large one for some of its users."""
    scorer, users = fitted.scorer, fitted.in_sample if len(fitted.in_sample) else fitted.held_out
    budget = scorer.model.calibration_events
    if scorer.statistic == "refined":
        # The classifier rightly tells simulated sequences from real ones, so simulation speaks only for lift.
        scorer = dataclasses.replace(scorer, statistic="lift", associations=None, classifier=None)
    n_events = int(np.minimum(users.lengths, LONGEST_SIMULATED).sum())
    users = users.select(np.arange(0, len(users), max(round(n_events / budget), 1)))
    copies = np.tile(np.arange(len(users)), int(np.clip(budget // 2 // n_events, 1, 200)))
    users = users.select(copies).replace(
        keys=users.keys[copies] + (np.arange(len(copies), dtype=np.uint64) << np.uint64(32))
    )

    def task(some: Timelines, scorer: Scorer) -> Sample:
        return _sample(simulated_timelines(scorer, some, rng.salt(seed, "simulate")), (scorer, False))

    tasks = list(users.batches(budget // 4, np.minimum(users.lengths, LONGEST_SIMULATED)))
    return Sample.join(workers.each(task, tasks, dataclasses.replace(scorer, fold_models=[])))
