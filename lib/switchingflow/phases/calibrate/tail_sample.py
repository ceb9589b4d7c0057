"""More normal events than the stored samples have, for a small alpha or long users. Scored where the log is."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from switchingflow.calibration import groups
from switchingflow.calibration.nulls import GroupedNull
from switchingflow.data.corpus import Workers
from switchingflow.data.counts import SparseCounts, add
from switchingflow.data.histories import Histories
from switchingflow.data.sequences import MAX_PIECE, Timelines
from switchingflow.evidence.combining import Scorer
from switchingflow.evidence.training_log import SAMPLE_EVENTS, piece_draws
from switchingflow.kernels.support import rng
from switchingflow.phases.calibrate import sampling
from switchingflow.phases.fit.fitting import Fitted

# Normal events within alpha. A hundred fix the rate to about a tenth.
WANTED_IN_TAIL = 100
# A pass over the log must make a sample this many times larger.
WORTH_A_PASS = 1.5
# Users differ, so the training log's reference should have this many, however long they are.
WANTED_USERS = 100
# But it costs at most this share of scoring the whole log,
MOST_OF_LOG = 0.25
# and the driver holds at most this many times `calibration_events` of its events.
MOST_BUDGETS = 20
# Bounds the counts that wait on the driver.
TASKS_AT_ONCE = 64
NOTHING = SparseCounts.of(np.empty(0, np.int64))


class StoredLog(Protocol):
    def total(self, function: Callable[[Histories, Any], Any], shared: Any = None) -> Any:
        """The sum of function(block, shared) over the users' histories."""


def wanted_events(alpha: float, scored: int, available: float) -> float:
    """How many to score in all; 0 if those scored will do, or there are hardly more."""
    wanted = min(WANTED_IN_TAIL / alpha, available)
    return wanted if wanted > WORTH_A_PASS * scored else 0


def _counts(scorer: Scorer, timelines: Timelines, allowance: float = 0.0) -> SparseCounts:
    if not len(timelines):
        return NOTHING
    timelines = scorer.model.vocabulary.encode(timelines)
    statistic, group = scorer.score(timelines).statistic, groups.groups_of(timelines, scorer.complete)
    return GroupedNull.count(statistic + allowance, group * (scorer.statistic != "rank"), scorer.grid_steps)


def held_out(log: StoredLog, fitted: Fitted, alpha: float, scored: int, allowance: float) -> SparseCounts:
    """The held-out events beyond the stored sample, raised as those of the sample are."""
    metadata, rule = fitted.metadata, fitted.metadata.holdout
    wanted = wanted_events(alpha, scored, metadata.held_out_events)
    # The paper's sampler starts anew for the final fit, so the stored states mean nothing to the holdout fit.
    if not wanted or rule is None or metadata.settings.preset == "paper":
        return NOTHING
    share = (wanted - scored) / (metadata.held_out_events - scored)

    def count(block: Histories, scorer: Scorer) -> SparseCounts:
        split, drawn = rule.marked(block), rng.per_key(block.keys, rng.salt(rule.seed, "deepening")) < share
        targets = split.held & ~split.sampled & np.repeat(drawn, np.diff(block.offsets))
        return _counts(scorer, split.held_out(targets), allowance)

    return log.total(count, fitted.holdout_scorer)


def _drawn(block: Histories, low: float, high: float, seed: int) -> Timelines:
    """The pieces of users that are in a sample at the rate `high`, but not at `low`."""
    t = block.timelines()
    draws = piece_draws(t.keys[t.owners], t.positions, seed)
    return t.aimed_at((draws >= low) & (draws < high)).windows()


def _events_for_users(fitted: Fitted) -> float:
    """How many events of the training log it takes to have WANTED_USERS, within bounds."""
    metadata, lengths = fitted.metadata, fitted.in_sample.lengths.astype(float)
    # The length of the user to whom a random event belongs.
    length = min(max((lengths**2).sum() / max(lengths.sum(), 1), metadata.events / metadata.users), MAX_PIECE)
    most = min(MOST_OF_LOG * metadata.events, MOST_BUDGETS * fitted.scorer.model.calibration_events)
    wanted = min(WANTED_USERS * length, most)
    return wanted if wanted > WORTH_A_PASS * SAMPLE_EVENTS else SAMPLE_EVENTS


def more_users(log: StoredLog, fitted: Fitted) -> list[sampling.Sample]:
    """The stored sample has whole users, since a score depends on all their events. Long ones make it too few."""
    low, high = (events / fitted.metadata.events for events in (SAMPLE_EVENTS, _events_for_users(fitted)))
    if high <= low:
        return []

    def score(block: Histories, scorer: Scorer) -> list[sampling.Sample]:
        drawn = _drawn(block, low, high, scorer.seed)
        return [sampling.sample_of(scorer.model.vocabulary.encode(drawn), (scorer, False))] if len(drawn) else []

    # Their order depends on the partitioning, but only counts and quantiles are taken of them.
    return log.total(score, fitted.scorer)


def in_sample(log: StoredLog, fitted: Fitted, alpha: float, scored: int) -> SparseCounts:
    """The training log beyond the stored sample and `more_users`."""
    n_events = fitted.metadata.events
    low, high = _events_for_users(fitted) / n_events, wanted_events(alpha, scored, n_events) / n_events
    if high <= low:
        return NOTHING
    return log.total(lambda block, scorer: _counts(scorer, _drawn(block, low, high, scorer.seed)), fitted.scorer)


def simulated(
    workers: Workers, scorer: Scorer, batches: list[Timelines], alpha: float, scored: int, available: float, seed: int
) -> SparseCounts:
    """The same users again and again."""

    def count(number: int, shared: tuple[Scorer, list[Timelines]]) -> SparseCounts:
        samples = (sampling.simulate(users, (shared[0], rng.salt(seed, "simulate", number))) for users in shared[1])
        return GroupedNull.count(np.concatenate([each.statistic for each in samples]), 0, shared[0].grid_steps)

    numbers, total = range(1, math.ceil(wanted_events(alpha, scored, available) / scored)), NOTHING
    for first in range(0, len(numbers), TASKS_AT_ONCE):
        total = functools.reduce(
            add, workers.each(count, numbers[first : first + TASKS_AT_ONCE], (scorer, batches)), total
        )
    return total
