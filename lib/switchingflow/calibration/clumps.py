"""Whether a count of events is beyond chance, when they come in clumps. Every alarm asks this, in this one way.

A user who behaves oddly for an hour brings dozens of flags at once, so n events say only as much as n / d independent
ones. Survey statisticians call d the design effect (Kish, "Survey Sampling"). It is measured on the held-out events.
"""

from __future__ import annotations

import bisect
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.special

# The share of ordinary inputs on which an alarm may fire.
SIGNIFICANCE = 0.01
# One period's rate differs from the next one's by more than sampling explains, so this ratio is never an alarm.
TOLERATED_RATIO = 1.25
# To measure a variance, the events are cut into at least this many runs.
FEWEST_RUNS = 20


class Count(NamedTuple):
    """How many of an input's events are marked."""

    marked: int
    events: int
    user_events: float  # how many events the user of a random event has in the input


def design_effect(marks: np.ndarray, opens: np.ndarray, longest: float) -> tuple[float, float]:
    """The variance of the count of marks over that for independent events, in runs of at most `longest` events.

    No run spans an event that `opens` a cluster. Also returns the length of the run that a random event is in.
    """
    events, rate = np.arange(len(marks)), marks.mean()
    positions = events - np.maximum.accumulate(events * opens)
    runs = np.cumsum(positions % max(int(min(longest, len(marks) / FEWEST_RUNS)), 1) == 0) - 1
    sizes = np.bincount(runs)
    variance = ((np.bincount(runs, marks) - rate * sizes) ** 2).mean() / sizes.mean()
    return max(variance / (rate * (1 - rate)), 1) if 0 < rate < 1 else 1, (sizes**2).sum() / len(marks)


@dataclass(frozen=True)
class UsualRate:
    """How often normal events are marked, and in what clumps. The arrays have each user's events together, in order."""

    rate: float
    marks: np.ndarray
    opens: np.ndarray  # the first event of its user
    days: np.ndarray  # all the same where there are no dates

    def with_rate(self, rate: float) -> UsualRate:
        return replace(self, rate=rate)

    def at_least(self, rate: float) -> UsualRate:
        return self.with_rate(max(self.rate, rate))

    def clumping(self, n_events: float, user_events: float) -> float:
        """The design effect for such an input: by users, or by days if a whole day's users move together more."""
        by_user, length = design_effect(self.marks, self.opens, user_events)
        if user_events > length > 1:  # the further events of a longer user are taken to be as much alike
            by_user = 1 + (by_user - 1) * (user_events - 1) / (length - 1)
        if not np.ptp(self.days):
            return by_user
        order = np.argsort(self.days, kind="stable")
        by_day, _ = design_effect(self.marks[order], np.diff(self.days[order], prepend=-1) != 0, n_events)
        return max(by_user, by_day)

    def _independent(self, count: Count) -> tuple[float, float, float, float]:
        """The marked events and all events of the input, then of the held-out ones, as if they were independent."""
        n_usual, clump = len(self.marks), self.clumping(count.events, count.user_events)
        usual = n_usual / self.clumping(n_usual, design_effect(self.marks, self.opens, n_usual)[1])
        return count.marked / clump, count.events / clump, self.rate * usual, usual

    def is_exceeded(self, count: Count, n_tests: int = 1) -> bool:
        """`n_tests` share the significance."""
        return count.marked > self.rate * count.events and is_higher(*self._independent(count), n_tests)

    def fewest_exceeding(self, count: Count, n_tests: int) -> int:
        """The least number of marks in such an input that `is_exceeded` would find too many."""
        one, *others = self._independent(count._replace(marked=1))
        numbers = range(int(self.rate * count.events) + 1, count.events + 1)
        return numbers.start + bisect.bisect_left(
            numbers, True, key=lambda k: is_higher(k * one, others[0], others[1], others[2], n_tests)
        )

    def is_undercut(self, count: Count) -> bool:
        if count.marked >= self.rate * count.events:
            return False
        marked, events, usually_marked, usual = self._independent(count)
        return is_higher(usually_marked, usual, marked, events, 1)


def is_higher(marked: float, events: float, others_marked: float, others: float, n_tests: int) -> bool:
    """The exact test of two Poisson rates: given their sum, the first count is binomial."""
    share = TOLERATED_RATIO * events / (TOLERATED_RATIO * events + others)
    return bool(scipy.special.betainc(marked, others_marked + 1, share) < SIGNIFICANCE / n_tests)
