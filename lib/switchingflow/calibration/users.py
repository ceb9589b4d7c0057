"""How suspicious a whole user or case is, and how rare that is among normal ones."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from switchingflow.calibration.nulls import ONE_DAY, STAND_IN, GroupedNull
from switchingflow.data.counts import SparseCounts
from switchingflow.data.sequences import offsets_of, ranges
from switchingflow.kernels.stretches import best_stretches
from switchingflow.stats.survival import SurvivalFunction
from switchingflow.storing import stored

# These weights put each sort of evidence on the scale of a step's. They order the users; p-values hold with any.
LEVEL_WEIGHT = 2.0
RUN_WEIGHT = 3.0
DISTANCE_WEIGHT = 18.0
# At this length of the median case, the distance gets half its weight.
TELLING_LENGTH = 25
# A user's score is taken relative to this quantile of normal users of their length,
USUAL = 0.9
# at each of these lengths,
LENGTHS = 2 ** np.arange(16)
# as far as this many users are so long: three of them then lie above the quantile.
FEWEST_USERS = 30
# With so many new users among the held-out ones, none need stand in.
FEWEST_WHOLE = 100
# Users are few, so a fine grid costs nothing.
GRID_STEPS = 1024


@stored("penalty ceiling temper largest_score prior_events whole_bit band_starts")
@dataclass(frozen=True)
class UserRule:
    """How a user's events add up to their evidence. It is stored with the calibration."""

    penalty: float = 2.0  # normal events average -log p = 1, so a stretch grows only where p stays below exp(-2)
    ceiling: float = 4.0  # of one event's -log p, so that the mean speaks of all events and not of a few
    temper: float = 0.5  # the largest ratios are the least sure, so several high events should beat one higher
    largest_score: float = 50.0  # keeps the tempered ratios finite
    prior_events: float = 10.0  # ordinary ones that are added to the mean level, so that a short user's says little
    whole_bit: int = 64  # of the group of users who are judged whole, which some sources look at more closely
    # Users are ranked among those within a factor of four of their length.
    band_starts: np.ndarray = field(default_factory=lambda: 4 ** np.arange(1, 8))


class ScoredUsers(NamedTuple):
    """The events of users, none of them empty."""

    offsets: np.ndarray
    scores: np.ndarray
    p_values: np.ndarray
    distances: np.ndarray  # per user
    is_excerpt: np.ndarray | bool = False  # per user
    values: np.ndarray | float = -np.inf  # per user
    is_whole: np.ndarray | bool = False  # per user


class UserEvidence(NamedTuple):
    """One element per user."""

    events: np.ndarray
    step: np.ndarray  # the log of a mean of the events' likelihood ratios: one bad step
    level: np.ndarray  # the mean of their -log p: a little off throughout
    run: np.ndarray  # how far their best stretch goes beyond what two events could reach
    distance: np.ndarray  # of a finished case's make-up from the nearest ones; else 0
    is_excerpt: np.ndarray  # the events are one day of a known user, or follow a context
    values: np.ndarray  # the sources' log ratio for being odd as a whole
    is_whole: np.ndarray  # the user has no other events than these
    stretch_score: np.ndarray
    stretch_start: np.ndarray
    stretch_end: np.ndarray

    @classmethod
    def of(
        cls,
        rule: UserRule,
        offsets: np.ndarray,
        scores: np.ndarray,
        p_values: np.ndarray,
        distances: np.ndarray,
        is_excerpt: np.ndarray | bool = False,
        values: np.ndarray | float = -np.inf,
        is_whole: np.ndarray | bool = False,
    ) -> UserEvidence:
        """No user may be empty."""
        starts, lengths, surprise = offsets[:-1], np.diff(offsets), -np.log(p_values)
        step = (
            np.log(
                np.add.reduceat(np.exp(rule.temper * np.clip(scores, -rule.largest_score, rule.largest_score)), starts)
                / lengths
            )
            / rule.temper
        )
        level = np.add.reduceat(np.minimum(surprise, rule.ceiling) - 1, starts) / (lengths + rule.prior_events)
        run = best_stretches(offsets, np.minimum(surprise, rule.ceiling) - rule.penalty)[0] - 2 * (
            rule.ceiling - rule.penalty
        )
        return cls(
            lengths,
            step,
            level,
            np.sqrt(np.maximum(run, 0)),
            distances,
            np.broadcast_to(is_excerpt, len(lengths)),
            np.broadcast_to(values, len(lengths)),
            np.broadcast_to(is_whole, len(lengths)),
            *best_stretches(offsets, surprise - rule.penalty),
        )

    def where(self, mask: np.ndarray) -> UserEvidence:
        return UserEvidence(*(column[mask] for column in self))


@dataclass(frozen=True)
class UserNull:
    """One score from a user's evidence, and how it falls among normal users. Each of those counts once."""

    weights: np.ndarray  # of the level, the run and the distance, beside the step's 1
    shifts: np.ndarray  # what a normal user of each of the first LENGTHS scores, which is taken off
    null: GroupedNull  # by band of length, and excerpts apart; finished cases are all in one
    complete: bool
    rule: UserRule
    # What a whole user's events add up to counts for no more than it is rare, or it would drown the other sources.
    cap: SurvivalFunction | None = None

    @classmethod
    def fit(
        cls,
        normal: ScoredUsers,
        complete: bool,
        days: ScoredUsers | None = None,
        is_whole_log: bool = False,
        for_ties: float = 0.0,
        own: ScoredUsers | None = None,
    ) -> UserNull:
        """`days` are excerpts of the normal users. Users with equal scores are raised by `for_ties`.

        `own` are users of the training log. They stand in for new users, where few of those were held out.

        A finished case's length is evidence too, so it earns no shift.
        """
        users = UserEvidence.of(rule := UserRule(), *normal)
        weights, shifts = _weights(users, complete), []
        for length in () if complete else LENGTHS:
            long = np.flatnonzero(users.events >= length)
            if len(long) < FEWEST_USERS:
                break
            lengths = np.minimum(users.events[long], length + length // 2)
            events = ranges(normal.offsets[long], lengths)
            cut = UserEvidence.of(
                rule, offsets_of(lengths), normal.scores[events], normal.p_values[events], normal.distances[long]
            )
            shifts.append(np.quantile(_by_events(cut, weights, np.zeros(1)), USUAL))
        usual = np.array(shifts or [0.0])
        stand_ins = (
            UserEvidence.of(rule, *own) if own and users.is_whole.sum() < FEWEST_WHOLE and not complete else None
        )
        whole = [_by_events(each, weights, usual)[each.is_whole] for each in (users, stand_ins) if each]
        cap = (
            SurvivalFunction.of(sample)
            if len(sample := np.concatenate(whole)) >= FEWEST_USERS and not complete
            else None
        )
        cap = cap and cap.with_slope(min(cap.slope, 1.0))

        def count(users: UserEvidence, more: int) -> SparseCounts:
            scores = _score(users, weights, usual, cap)
            _, places, copies = np.unique(scores, return_inverse=True, return_counts=True)
            return GroupedNull.count(
                scores + for_ties * (copies[places] > 1), _groups(users, complete, rule) + more, GRID_STEPS
            )

        counts = count(users, 0) + count(UserEvidence.of(rule, *days), STAND_IN) if days else count(users, 0)
        counts = counts + count(stand_ins, STAND_IN) if stand_ins else counts
        null = GroupedNull(counts, GRID_STEPS, ONE_DAY | rule.whole_bit, is_whole_log)
        return cls(weights, usual, null, complete, rule, cap)

    @property
    def size(self) -> int:
        return self.null.size

    def p_values(self, users: UserEvidence) -> tuple[np.ndarray, np.ndarray]:
        """The score, and a p-value that is never below one over the number of normal users."""
        scores = _score(users, self.weights, self.shifts, self.cap)
        return scores, self.null.p_values(scores, _groups(users, self.complete, self.rule))


def _by_events(users: UserEvidence, weights: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    (by_level, by_run, by_distance), shift = weights, np.interp(np.log2(users.events), np.arange(len(shifts)), shifts)
    return users.step + by_level * users.level + by_run * users.run + by_distance * users.distance - shift


def _score(users: UserEvidence, weights: np.ndarray, shifts: np.ndarray, cap: SurvivalFunction | None) -> np.ndarray:
    by_events = _by_events(users, weights, shifts)
    if cap:
        by_events = np.where(users.is_whole, np.minimum(by_events, cap.surprise(by_events)), by_events)
    return np.logaddexp(by_events, users.values)


def _groups(users: UserEvidence, complete: bool, rule: UserRule) -> np.ndarray:
    sort = np.where(users.is_whole & bool(rule.whole_bit), rule.whole_bit, ONE_DAY * users.is_excerpt)
    return (np.searchsorted(rule.band_starts, users.events, side="right") + sort) * (not complete)


def _weights(users: UserEvidence, complete: bool) -> np.ndarray:
    """A finished case is off throughout if its make-up is, which for a few events says little that they do not."""
    length = np.median(users.events)
    by_distance = DISTANCE_WEIGHT * length**2 / (length**2 + TELLING_LENGTH**2)
    return np.array([0, 0, by_distance] if complete else [LEVEL_WEIGHT, RUN_WEIGHT, 0])
