"""Phase B: the null distributions of the statistic, from simulation and from events that the model did not count."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from switchingflow.corpus import Workers
from switchingflow.engine import groups
from switchingflow.engine.calibration import Calibration, Reference
from switchingflow.engine.fitting import Fitted
from switchingflow.engine.scorer import Scorer
from switchingflow.errors import UserError
from switchingflow.kernels import rng
from switchingflow.refine.classifier import as_newcomers
from switchingflow.sequences import MEMORY, NO_NOTE, NOT_COUNTED, TARGET, Timelines, offsets_of, ranges
from switchingflow.stats.nulls import Leveller, Null
from switchingflow.stats.users import UserNull

NEWCOMER_LENGTHS = (1, 3, 6, 18, 30)
FEWEST_EVENTS, FEWEST_IN_GROUP, FEWEST_NEWCOMERS = 200, 300, 1500
FEWEST_USERS_IN_GROUP = 50
LONGEST_SIMULATED = 2_000
TASK_TARGETS = 25_000
# Held-out events are scored by the trial model, so a block of equal scores moves a little under the final one.
# Scores this close count as tied, or the whole block could cross the threshold at once.
NEAR_TIE = 0.1
NO_LEVELLING = Leveller(np.empty((0, 3)))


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
    scorer, budget = fitted.scorer, fitted.scorer.model.calibration_events
    refined = scorer.statistic == "refined"
    if refined and method == "simulate":
        raise UserError(
            "a refined model cannot be calibrated by simulation alone; fit with --calibration simulate or --no-refine"
        )
    if not fitted.trial and method == "holdout":
        raise UserError("the training log is too small to hold any events out; use --calibration simulate")
    if scorer.statistic == "baseline" or not fitted.trial:
        method = "simulate"

    # The classifier rightly tells simulated sequences from real ones, so simulation speaks only for the model's lift.
    plain = dataclasses.replace(scorer, statistic="lift", associations=None, classifier=None) if refined else scorer
    simulated = _simulate(workers, plain, fitted.counted if len(fitted.counted) else fitted.held_out, budget, seed)
    held_out = newcomers = counted = None
    if fitted.trial:
        timelines = fitted.held_out.thinned(1.5 * budget)
        held_out = _score(workers, fitted.trial, [timelines], held_out=True)
        if method != "simulate":
            newcomers = _score(workers, fitted.trial, _newcomers(timelines, budget // 25), held_out=True)
            if scorer.model.leaves_events_out and fitted.counted.n_events >= FEWEST_EVENTS:
                counted = _score(workers, scorer, [fitted.counted.thinned(3 * budget)], held_out=False)

    fresh = _reference(scorer, method, simulated, held_out, newcomers)
    normal = simulated if held_out is None or method == "simulate" else held_out
    by_half = [_reference(scorer, method, *each) for each in zip(*map(_halves, (simulated, held_out, newcomers)))]
    for_lift = (
        [Reference(NO_LEVELLING, [Null.of(half.statistic)]) for half in _halves(simulated)] if refined else by_half
    )
    checks = {"simulated_p": _judged_by_other_half(simulated, for_lift)}
    if held_out is not None:
        checks |= {"p": _judged_by_other_half(held_out, by_half)}
        checks |= {name: getattr(held_out, name) for name in ("length", "popularity", "new_user")}
    ranked = [simulated] if method == "simulate" else [normal] if method == "holdout" else [simulated, normal]
    return Calibration(
        method=method,
        fresh=fresh,
        counted=fresh if counted is None else _reference(scorer, method, simulated, counted, None),
        ranks=[Null.of(-sample.rank_p_value) for sample in ranked],
        users=UserNull.fit(
            np.append(np.flatnonzero(normal.opens), len(normal.opens)), fresh.judge(normal.statistic, normal.group)[1]
        ),
        checks={name: values.astype(np.float64 if name.endswith("p") else np.int8) for name, values in checks.items()},
    )


def _reference(scorer: Scorer, method: str, simulated: Sample, real: Sample | None, cut: Sample | None) -> Reference:
    nulls, leveller = [], NO_LEVELLING
    if real is not None and method != "simulate":
        usual = real.where(~real.new_user) if (~real.new_user).sum() >= FEWEST_EVENTS else real
        if scorer.statistic != "rank":
            leveller = _leveller(real, cut, usual)
        nulls.append(Null.of(usual.statistic + NEAR_TIE * (scorer.statistic != "rank")))
    if method != "holdout" and scorer.statistic != "refined":
        nulls.append(Null.of(leveller(simulated.statistic, simulated.group)))
    return Reference(leveller, nulls)


def _halves(sample: Sample | None) -> list[Any]:
    return [None if sample is None else sample.where(sample.half == half) for half in (False, True)]


def _judged_by_other_half(sample: Sample, by_half: list[Reference]) -> np.ndarray:
    p_values = np.empty(len(sample.half))
    for own, reference in zip((sample.half, ~sample.half), by_half):
        p_values[own] = reference.judge(sample.statistic[own], sample.group[own])[1]
    return p_values


def _leveller(real: Sample, cut: Sample | None, usual: Sample) -> Leveller:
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
    return Leveller.fit(every.statistic, every.group, usual.statistic, raised, unsure)


def _newcomers(held_out: Timelines, budget: int) -> list[Timelines]:
    """Short sequences with no history, from users whom the model never saw if there are enough of their events."""
    whole = held_out.select(np.flatnonzero(held_out.count(held_out.origins != NOT_COUNTED) == 0))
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
    joined.notes[new], joined.origins[new], joined.roles[new] = NO_NOTE, NOT_COUNTED, TARGET
    return joined


def _simulate(workers: Workers, scorer: Scorer, users: Timelines, budget: int, seed: int) -> Sample:
    """About `budget` events: a small log is simulated several times, a large one for some of its users."""
    n_events = int(np.minimum(users.lengths, LONGEST_SIMULATED).sum())
    users = users.select(np.arange(0, len(users), max(round(n_events / budget), 1)))
    copies = np.tile(np.arange(len(users)), int(np.clip(budget // 2 // n_events, 1, 200)))
    users = users.select(copies).changed(
        keys=users.keys[copies] + (np.arange(len(copies), dtype=np.uint64) << np.uint64(32))
    )

    def task(some: Timelines, scorer: Scorer) -> Sample:
        return _sample(simulated_timelines(scorer, some, rng.salt(seed, "simulate")), (scorer, False))

    tasks = list(users.batches(budget // 4, np.minimum(users.lengths, LONGEST_SIMULATED)))
    return Sample.join(workers.each(task, tasks, dataclasses.replace(scorer, fold_models=[])))
