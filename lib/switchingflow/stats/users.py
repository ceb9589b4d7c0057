"""How suspicious a whole user or case is, and how rare that is among normal ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from switchingflow.data.counts import SparseCounts
from switchingflow.data.sequences import offsets_of, ranges
from switchingflow.kernels.stretches import best_stretches
from switchingflow.stats.nulls import GroupedNull, with_near_ties

# Normal events average -log p = 1, so a stretch grows only where p-values stay below exp(-2).
PENALTY = 2.0
CEILING = 4.0  # of one event's -log p, so that the mean speaks of all events and not of a few
LEVEL_WEIGHT, RUN_WEIGHT, DISTANCE_WEIGHT, TELLING_LENGTH = 2.0, 3.0, 18.0, 25
TEMPER = 0.5  # the largest ratios are the least sure, so several high events should beat one higher
GRID_STEPS = 1024
FEWEST_USERS, USUAL = 30, 0.9
LENGTHS, BAND_STARTS = 2 ** np.arange(16), 4 ** np.arange(1, 8)


class UserEvidence(NamedTuple):
    """One element per user."""

    events: np.ndarray
    step: np.ndarray  # the log of a mean of the events' likelihood ratios: one bad step
    level: np.ndarray  # the mean of their -log p: a little off throughout
    run: np.ndarray  # how far their best stretch goes beyond what two events could reach
    distance: np.ndarray  # of a finished case's make-up from the nearest ones; else 0
    stretch_score: np.ndarray
    stretch_start: np.ndarray
    stretch_end: np.ndarray

    @classmethod
    def of(cls, offsets: np.ndarray, scores: np.ndarray, p_values: np.ndarray, distances: np.ndarray) -> UserEvidence:
        """No user may be empty."""
        starts, lengths, surprise = offsets[:-1], np.diff(offsets), -np.log(p_values)
        step = np.log(np.add.reduceat(np.exp(TEMPER * np.clip(scores, -50, 50)), starts) / lengths) / TEMPER
        level = np.add.reduceat(np.minimum(surprise, CEILING) - 1, starts) / (lengths + 10)
        run = best_stretches(offsets, np.minimum(surprise, CEILING) - PENALTY)[0] - 2 * (CEILING - PENALTY)
        return cls(
            lengths, step, level, np.sqrt(np.maximum(run, 0)), distances, *best_stretches(offsets, surprise - PENALTY)
        )

    def where(self, mask: np.ndarray) -> UserEvidence:
        return UserEvidence(*(column[mask] for column in self))


@dataclass(frozen=True)
class UserNull:
    """One score from a user's evidence, and how it falls among normal users. Each of those counts once."""

    weights: np.ndarray  # of the level, the run and the distance, beside the step's 1
    shifts: np.ndarray  # what a normal user of each of the first LENGTHS scores, which is taken off
    null: GroupedNull  # by band of length; finished cases are all in one
    complete: bool

    @classmethod
    def fit(
        cls,
        offsets: np.ndarray,
        scores: np.ndarray,
        p_values: np.ndarray,
        distances: np.ndarray,
        complete: bool,
        margin: float | None,
    ) -> UserNull:
        """From the events of normal users. A finished case's length is evidence too, so it earns no shift.

        `margin` is that of `with_near_ties`.
        """
        users = UserEvidence.of(offsets, scores, p_values, distances)
        weights, shifts = _weights(users, complete), []
        for length in () if complete else LENGTHS:
            long = np.flatnonzero(users.events >= length)
            if len(long) < FEWEST_USERS:
                break
            lengths = np.minimum(users.events[long], length + length // 2)
            events = ranges(offsets[long], lengths)
            cut = UserEvidence.of(offsets_of(lengths), scores[events], p_values[events], distances[long])
            shifts.append(np.quantile(_score(cut, weights, np.zeros(1)), USUAL))
        own = _score(users, weights, usual := np.array(shifts or [0.0]))
        counts = GroupedNull.count(with_near_ties(own, margin), _bands(users, complete), GRID_STEPS)
        return cls.of(weights, usual, counts, complete)

    @classmethod
    def of(cls, weights: np.ndarray, shifts: np.ndarray, counts: SparseCounts, complete: bool) -> UserNull:
        return cls(
            weights, shifts, GroupedNull(counts, GRID_STEPS, capped=tuple(range(len(BAND_STARTS) + 1))), complete
        )

    def p_values(self, users: UserEvidence) -> tuple[np.ndarray, np.ndarray]:
        """The score, and a p-value that is never below one over the number of normal users."""
        scores = _score(users, self.weights, self.shifts)
        return scores, self.null.p_values(scores, _bands(users, self.complete))


def _score(users: UserEvidence, weights: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    (by_level, by_run, by_distance), shift = weights, np.interp(np.log2(users.events), np.arange(len(shifts)), shifts)
    return users.step + by_level * users.level + by_run * users.run + by_distance * users.distance - shift


def _bands(users: UserEvidence, complete: bool) -> np.ndarray:
    return np.searchsorted(BAND_STARTS, users.events, side="right") * (not complete)


def _weights(users: UserEvidence, complete: bool) -> np.ndarray:
    """A finished case is off throughout if its make-up is, which for a few events says little that they do not."""
    length = np.median(users.events)
    by_distance = DISTANCE_WEIGHT * length**2 / (length**2 + TELLING_LENGTH**2)
    return np.array([0, 0, by_distance] if complete else [LEVEL_WEIGHT, RUN_WEIGHT, 0])
