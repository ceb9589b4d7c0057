"""The hours that count towards an absence: not holidays or outages that everyone shares, nor a user's days off."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from switchingflow.data.counts import SparseCounts
from switchingflow.data.histories import DAY
from switchingflow.storing import stored

HOUR, WEEK_HOURS = DAY // 24, 7 * 24
USUAL_WEEKS = 6  # the last ones of the training log show how busy each hour of the week is


@stored("start end seen expected")
@dataclass(frozen=True)
class Lull:
    """Hours in which far fewer users were there than usual. Counts are of users in each hour, added up."""

    start: int
    end: int
    seen: float
    expected: float


@stored("usual dawn thin fewest")
@dataclass(frozen=True)
class Week:
    usual: np.ndarray  # the users who are there in each hour of the week
    dawn: int  # days begin at this hour in UTC, the quietest, so that no zone need be known
    # A day is a lull with under this share of the usual, if that is well past chance,
    thin: float = 0.5
    # and so are empty hours in a row, if they should have had this many.
    fewest: float = 10.0

    @classmethod
    def of(cls, first: int, counts: np.ndarray) -> Week:
        """Takes the number of users in each hour from `first` on."""
        hours, counts = (
            (first + np.arange(len(counts)))[-USUAL_WEEKS * WEEK_HOURS :],
            counts[-USUAL_WEEKS * WEEK_HOURS :],
        )
        sums, weeks = (np.bincount(hours % WEEK_HOURS, each, WEEK_HOURS) for each in (counts, None))
        by_hour = sums.reshape(7, 24).sum(axis=0)
        return cls(sums / np.maximum(weeks, 1), int(np.argmin(sum(np.roll(by_hour, by) for by in range(-3, 4)))))

    def days(self, hours: np.ndarray) -> np.ndarray:
        return (hours - self.dawn) // 24

    def expected(self, start: int, end: int) -> np.ndarray:
        return self.usual[np.arange(start, end) % WEEK_HOURS]

    def lulls(self, first: int, counts: np.ndarray) -> list[Lull]:
        hours, expected = first + np.arange(len(counts)), self.expected(first, first + len(counts))
        days = self.days(hours) - self.days(hours[0])
        runs = np.cumsum(counts > 0)
        is_empty = (counts == 0) & (np.bincount(runs, expected * (counts == 0))[runs] >= self.fewest)
        # A day is thin by its other hours. The first and last hour may be only partly in the input.
        seen, due = (np.bincount(days[1:-1], (each * ~is_empty)[1:-1], days[-1] + 1) for each in (counts, expected))
        is_thin = (seen < self.thin * due) & (due - seen > 3 * np.sqrt(due)) & (due >= self.fewest)
        is_lull = is_empty | is_thin[days]
        edges = np.flatnonzero(np.diff(is_lull, prepend=False, append=False)).reshape(-1, 2).tolist()
        return [Lull(first + a, first + b, float(counts[a:b].sum()), float(expected[a:b].sum())) for a, b in edges]


def by_hour(users: SparseCounts, first: int, last: int) -> np.ndarray:
    """Returns the counts of these hours and those between, with zeros."""
    counts, inside = np.zeros(last + 1 - first, np.int64), (users.keys >= first) & (users.keys <= last)
    counts[users.keys[inside] - first] = users.counts[inside]
    return counts


@dataclass(frozen=True)
class SharedTime:
    week: Week
    first: int  # hour
    n_hours: int
    lulls: list[Lull]

    @cached_property
    def _elapsed(self) -> np.ndarray:
        """[weekdays, hours + 1]: how many hours of that weekday have counted so far."""
        counts = np.ones(self.n_hours, bool)
        for lull in self.lulls:  # it began and ended somewhere in the hours beside it
            counts[max(lull.start - 1 - self.first, 0) : max(lull.end + 1 - self.first, 0)] = False
        weekdays = self.week.days(self.first + np.arange(self.n_hours)) % 7
        return np.pad(np.cumsum(counts & (weekdays == np.arange(7)[:, None]), axis=1), ((0, 0), (1, 0)))

    def between(self, starts: np.ndarray, ends: np.ndarray | int, weekdays: np.ndarray) -> np.ndarray:
        """Returns the hours that count between two times. `weekdays` has a bit for each day that does."""
        return np.round(self._at(ends, weekdays) - self._at(starts, weekdays), 6)

    def _at(self, times: np.ndarray | int, weekdays: np.ndarray) -> np.ndarray:
        hours = np.clip((times - self.first * HOUR) / HOUR, 0, self.n_hours)
        whole, total = np.minimum(hours.astype(np.int64), self.n_hours - 1), np.zeros(len(weekdays))
        for day, elapsed in enumerate(self._elapsed):
            total += (weekdays >> day & 1) * (elapsed[whole] + (hours - whole) * (elapsed[whole + 1] - elapsed[whole]))
        return total
