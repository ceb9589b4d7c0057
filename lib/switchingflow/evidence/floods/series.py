"""Users' events as series to count in: all of a user's, or those of one action."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from switchingflow.data.histories import SECOND
from switchingflow.data.sequences import Timelines, offsets_of, ranges
from switchingflow.kernels import bursts
from switchingflow.storing import stored

WINDOWS = np.array([1, 8, 60, 480, 3600, 4 * 3600]) * SECOND  # close enough for a power law between neighbours
PACES = SECOND * 4.0 ** np.arange(-3, 7)  # from 64 events a second to about one an hour
# Without times, the clock is the number of the user's events with other actions, so a flood takes almost no time.
UNTIMED_WINDOWS, UNTIMED_PACES = np.array([1, 4, 16]), 4.0 ** np.arange(-2, 1)


class Peaks(NamedTuple):
    """The most events in any window, for each period in which a series has any."""

    offsets: np.ndarray  # of the series
    periods: np.ndarray
    counts: np.ndarray  # [periods, windows]


@stored("period windows paces")
@dataclass(frozen=True)
class Clock:
    period: int  # a day or less, in microseconds: what happens in several periods is a habit. 0 for no real times
    windows: np.ndarray
    paces: np.ndarray

    @classmethod
    def of(cls, period: int) -> Clock:
        if not period:
            return cls(0, UNTIMED_WINDOWS, UNTIMED_PACES)
        return cls(period, np.append(WINDOWS[period > WINDOWS], period), PACES)


@dataclass(frozen=True)
class Series:
    offsets: np.ndarray
    events: np.ndarray  # of the timelines
    clock: np.ndarray
    owners: np.ndarray  # of each series, ascending
    ids: np.ndarray  # the action of each; 0 for all of a user's events

    @classmethod
    def of(cls, timelines: Timelines, clock: Clock, by_action: bool) -> Series:
        t, owners = timelines, timelines.owners
        keys = owners << 32 | pd.factorize(t.ids)[0] if by_action else owners
        if clock.period and ((np.diff(t.times) < 0) & (np.diff(owners) == 0)).any():  # an input before its history
            events = np.lexsort((t.times, keys))
        else:
            events = np.argsort(keys, kind="stable") if by_action else np.arange(t.n_events)
        starts = np.flatnonzero(np.diff(keys[events], prepend=-1))
        offsets, firsts = np.append(starts, t.n_events), events[starts]
        if clock.period:
            ticks = t.times[events]
        else:
            ticks = t.positions[events] - (np.arange(t.n_events) - np.repeat(starts, np.diff(offsets)))
        return cls(offsets, events, ticks, owners[firsts], t.ids[firsts] * by_action)

    def count(self, mask: np.ndarray) -> np.ndarray:
        return np.diff(offsets_of(mask[self.events])[self.offsets])

    def where(self, mask: np.ndarray, series: np.ndarray | None = None) -> Series:
        """The events under the mask, of all series or those under another. Every series stays."""
        kept = mask[self.events] if series is None else mask[self.events] & np.repeat(series, np.diff(self.offsets))
        return replace(self, offsets=offsets_of(kept)[self.offsets], events=self.events[kept], clock=self.clock[kept])

    def select(self, chosen: np.ndarray) -> Series:
        sizes = np.diff(self.offsets)[chosen]
        kept = ranges(self.offsets[chosen], sizes)
        return Series(offsets_of(sizes), self.events[kept], self.clock[kept], self.owners[chosen], self.ids[chosen])

    def peaks(self, clock: Clock) -> Peaks:
        return Peaks(*bursts.period_peaks(self.offsets, self.clock, clock.windows, clock.windows[-1]))
