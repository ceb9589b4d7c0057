"""More normal events for a small alpha: scored where the log is, and brought back as exact counts."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from switchingflow.data.corpus import Workers
from switchingflow.data.counts import SparseCounts, add
from switchingflow.data.histories import Histories
from switchingflow.data.sequences import Timelines
from switchingflow.kernels.support import rng
from switchingflow.method import groups, sampling
from switchingflow.method.fitting import IN_SAMPLE_EVENTS, Fitted
from switchingflow.method.scorer import Scorer
from switchingflow.refine.associations import piece_draws
from switchingflow.stats.nulls import GroupedNull, tied_among, with_near_ties

WANTED_IN_TAIL, WORTH_A_PASS = 100, 1.5
TASKS_AT_ONCE = 64
NOTHING = SparseCounts.of(np.empty(0, np.int64))


class StoredLog(Protocol):
    def total(self, function: Callable[[Histories, Any], Any], shared: Any = None) -> Any:
        """The sum of function(block, shared) over the users' histories."""


class Raised(NamedTuple):
    margins: np.ndarray  # of known users and of new ones
    tied: np.ndarray  # the scores that the stored sample has more than once


def wanted_events(alpha: float, scored: int, available: float) -> float:
    """How many to score in all; 0 if those scored will do, or there are hardly more."""
    wanted = min(WANTED_IN_TAIL / alpha, available)
    return wanted if wanted > WORTH_A_PASS * scored else 0


def _counts(scorer: Scorer, timelines: Timelines, raised: Raised | None = None) -> SparseCounts:
    if not len(timelines):
        return NOTHING
    timelines = scorer.model.vocabulary.encode(timelines)
    statistic, evidence = scorer.score(timelines).statistic, groups.evidence_groups(timelines, scorer.complete)
    if scorer.statistic == "rank":
        return GroupedNull.count(statistic, 0, scorer.grid_steps)
    if raised:
        statistic = with_near_ties(statistic, raised.margins[groups.has_no_history(timelines).astype(int)], raised.tied)
    return GroupedNull.count(statistic, evidence, scorer.grid_steps)


def held_out(log: StoredLog, fitted: Fitted, alpha: float, sample: sampling.Sample) -> SparseCounts:
    """The held-out events beyond the stored sample, raised as those of the sample are."""
    metadata, rule, scored = fitted.metadata, fitted.metadata.holdout, len(sample.statistic)
    wanted = wanted_events(alpha, scored, metadata.held_out_events)
    # The paper's sampler starts anew for the final fit, so the stored states mean nothing to the holdout fit.
    if not wanted or rule is None or metadata.settings.preset == "paper":
        return NOTHING
    share = (wanted - scored) / (metadata.held_out_events - scored)
    raised = Raised(sampling.drift_margins(fitted, np.array([False, True])), tied_among(sample.statistic))

    def count(block: Histories, scorer: Scorer) -> SparseCounts:
        split, drawn = rule.marked(block), rng.per_key(block.keys, rng.salt(rule.seed, "deepening")) < share
        targets = split.held & ~split.sampled & np.repeat(drawn, np.diff(block.offsets))
        return _counts(scorer, split.held_out(targets), raised)

    return log.total(count, fitted.holdout_scorer)


def in_sample(log: StoredLog, fitted: Fitted, alpha: float, scored: int) -> SparseCounts:
    """The training log beyond the stored sample."""
    n_events = fitted.metadata.events
    low, high = IN_SAMPLE_EVENTS / n_events, wanted_events(alpha, scored, n_events) / n_events
    if high <= low:
        return NOTHING

    def count(block: Histories, scorer: Scorer) -> SparseCounts:
        t = block.timelines()
        draws = piece_draws(t.keys[t.owners], t.positions, scorer.seed)
        return _counts(scorer, t.aimed_at((draws >= low) & (draws < high)).windows())

    return log.total(count, fitted.scorer)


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
