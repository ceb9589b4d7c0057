"""Scored events for calibration: held out, planted, simulated, or of the training log itself."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from switchingflow.calibration import groups
from switchingflow.data.corpus import Workers
from switchingflow.data.sequences import MEMORY, NO_STATE, NOT_IN_HISTORY, TARGET, Timelines, offsets_of, ranges
from switchingflow.evidence.combining import Scorer
from switchingflow.evidence.sequence.refine import examples
from switchingflow.kernels.support import rng
from switchingflow.kinds import REAL
from switchingflow.phases.fit.fitting import Fitted

# Bounds the cost of one simulated user.
LONGEST_SIMULATED = 2_000
# Tasks per `calibration_events`: enough to keep a few cores busy, and each worth its overhead.
N_TASKS = 4
# Few enough that a planted outlier seldom has another for a neighbour.
PLANTED_RATE = 0.04
# Into the same few held-out events; more would add no precision.
MOST_PLANTINGS = 4
# A long user changes half after this many events, so that a log of one user has two halves as well.
HALF_RUN = 1024
# Of a tiny log's users, to fill the budget of simulated events.
MOST_COPIES = 200


class Sample(NamedTuple):
    """One element per scored event."""

    statistic: np.ndarray
    rank_p_value: np.ndarray
    kind: np.ndarray
    group: np.ndarray
    half: np.ndarray  # splits the users in two, to check on one half a calibration made on the other
    length: np.ndarray
    popularity: np.ndarray
    new_user: np.ndarray
    opens: np.ndarray  # the first target of its timeline
    time: np.ndarray
    on_last_day: np.ndarray  # of its timeline
    progress: np.ndarray  # from 0 to 1 over its timeline's targets
    distance: np.ndarray  # of its case's make-up
    level: np.ndarray  # of its user as a whole
    is_whole: np.ndarray  # its user has no history that is not judged
    claim: np.ndarray

    def where(self, mask: np.ndarray) -> Sample:
        return Sample(*(column[mask] for column in self))

    def last_days(self) -> Sample:
        """Of each timeline, without the context before it."""
        return self._replace(opens=self.opens | ~np.roll(self.on_last_day, 1)).where(self.on_last_day)

    @classmethod
    def join(cls, parts: list[Sample]) -> Sample:
        return cls(*map(np.concatenate, zip(*parts)))


def sample_of(timelines: Timelines, shared: tuple[Scorer, bool]) -> Sample:
    scorer, held_out = shared
    scores, targets = scorer.score(timelines, held_out), timelines.targets
    owners, n_targets = timelines.owners[targets], timelines.count(timelines.is_target)
    runs, days = timelines.positions[targets] // HALF_RUN, groups.days_of(timelines)
    draws = rng.uniforms(timelines.keys[owners], runs, rng.salt(scorer.seed, "halves"))
    return Sample(
        statistic=scores.statistic,
        rank_p_value=scores.rank_p_value,
        kind=scores.kind.astype(np.int8),
        group=groups.groups_of(timelines, scorer.complete),
        half=draws < 0.5,
        length=groups.length_bands(n_targets).astype(np.int8)[owners],
        popularity=groups.popularity_bands(scorer.model.vocabulary).astype(np.int8)[timelines.actions[targets]],
        new_user=groups.has_no_history(timelines),
        opens=np.diff(owners, prepend=-1) != 0,
        time=timelines.times[targets],
        on_last_day=days == days[np.cumsum(n_targets)[owners] - 1],
        progress=1 - (timelines.remaining[targets] + 0.5) / n_targets[owners],
        distance=scorer.sequence.distances(timelines)[owners],
        level=np.logaddexp.reduce(scorer.user_ratios(timelines))[owners],
        is_whole=timelines.is_whole[owners],
        claim=scores.claim,
    )


def scored(workers: Workers, scorer: Scorer, samples: list[Timelines], held_out: bool) -> Sample:
    """`held_out` says that the classifier was trained on these events."""
    size = scorer.model.calibration_events // N_TASKS
    tasks = [batch for sample in samples for batch in sample.batches(size, sample.count(sample.is_target))]
    return Sample.join(workers.each(sample_of, tasks, (scorer, held_out)))


def planted_kinds(fitted: Fitted) -> list[str]:
    """Swaps, unless only other kinds are looked for."""
    kinds, sequence = fitted.metadata.settings.kinds, fitted.scorer.sequence
    return (
        list(kinds) if kinds and "swap" not in kinds and (sequence.classifier or not sequence.is_sought) else ["swap"]
    )


def planted(workers: Workers, fitted: Fitted, kinds: list[str], seed: int) -> tuple[Sample, Sample]:
    """Outliers planted among the held-out events, and the rest, which then have the same surroundings."""
    scorer, shape = fitted.holdout_scorer, fitted.metadata.shape
    assert scorer
    rates = {"short run" if kind == "run" else kind: PLANTED_RATE / len(kinds) for kind in kinds}
    budget = scorer.model.calibration_events // 2
    held_out = fitted.held_out.thinned(budget)

    def task(number: int, shared: tuple[Scorer, Timelines]) -> tuple[Sample, Sample]:
        scorer, held_out = shared
        random = np.random.default_rng([seed, 1, number])
        log = examples.planted(held_out, held_out, rates, scorer.model.vocabulary, shape, random)
        sample, planted = sample_of(log, (scorer, True)), log.kinds[log.targets]
        return sample.where(planted > REAL), sample.where(planted == REAL)

    n_plantings = np.clip(budget // len(held_out.targets), 1, MOST_PLANTINGS)
    outliers, rest = zip(*workers.each(task, range(n_plantings), (scorer, held_out)))
    return Sample.join(list(outliers)), Sample.join(list(rest))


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


def simulation_plan(fitted: Fitted) -> tuple[Scorer, list[Timelines]]:
    """Users in batches, for about the model's budget of events: a small log several times, or some of a large one."""
    scorer, users = fitted.scorer, fitted.in_sample if len(fitted.in_sample) else fitted.held_out
    budget = scorer.model.calibration_events
    if scorer.statistic == "refined":
        # The classifier rightly tells simulated sequences from real ones, so simulation speaks only for lift.
        budget //= 4  # and decides nothing
        scorer = scorer.with_sequence(statistic="lift", tables=None, classifier=None)
    n_events = int(np.minimum(users.lengths, LONGEST_SIMULATED).sum())
    users = users.select(np.arange(0, len(users), max(round(n_events / budget), 1)))
    copies = np.tile(np.arange(len(users)), int(np.clip(budget // 2 // n_events, 1, MOST_COPIES)))
    users = users.select(copies).replace(
        keys=users.keys[copies] + (np.arange(len(copies), dtype=np.uint64) << np.uint64(32))
    )

    return Scorer(dataclasses.replace(scorer.sequence, fold_models=[], is_sought=True)), list(
        users.batches(budget // N_TASKS, np.minimum(users.lengths, LONGEST_SIMULATED))
    )


def simulate(users: Timelines, shared: tuple[Scorer, np.uint64]) -> Sample:
    scorer, salt = shared
    return sample_of(simulated_timelines(scorer, users, salt), (scorer, False))
