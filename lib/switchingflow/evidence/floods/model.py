"""Floods: far more of one action, or of anything, than this user and this action usually have.

What is usual is a high count in a window that recurs in several periods, so one flood never vouches for itself.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from switchingflow.data.histories import DAY
from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines, offsets_of
from switchingflow.evidence.floods.series import Clock, Peaks, Series
from switchingflow.kernels import bursts, recurrence
from switchingflow.storing import stored

TOP_SHARE = 10  # the usual peak is reached in one period of so many
NEWCOMER_SHARE = 100  # a user with too few periods to show a habit may be as busy as one period in so many,
MOST_LEEWAY = 4.0  # up to this many times the usual, in case that one was a flood itself
FEWEST_PEERS = 8  # periods of any users that must reach a level, so that a few flooded accounts do not set it
# The log excesses of twenty bursts that every log is taken to have besides its own: an exponential of scale 0.25.
PRIOR_EPISODES = -0.25 * np.log((np.arange(20) + 0.5) / 20)
SMALLEST_SCALE = 0.15  # bursts of one size say nothing of how rare a slightly larger one is
LARGEST_SCALE = 0.5  # a log's own floods must not pass for a heavy tail
LEAST_SHARE = 1e-3  # of events in bursts, where a sample shows none
ONE_ACTION, ANYTHING = range(2)


class Bursts(NamedTuple):
    """[events, (ONE_ACTION, ANYTHING)]."""

    excess: np.ndarray  # how many times what may be expected; 1 outside bursts
    first: np.ndarray  # event of the largest burst that each is in
    last: np.ndarray


class Levels(NamedTuple):
    """Peaks of periods, from a block of users."""

    ids: list[np.ndarray]  # of the action; 0 for all of a user's events
    peaks: list[np.ndarray]
    binges: list[np.ndarray]


def _usual(
    offsets: np.ndarray, counts: np.ndarray, least_ranks: np.ndarray | int, share: int = TOP_SHARE
) -> np.ndarray:
    return bursts.highest(offsets, counts, least_ranks + np.diff(offsets) // share)


def _leeway(counts: np.ndarray) -> np.ndarray:
    [usual], [high] = (
        _usual(np.array([0, len(counts)]), counts, FEWEST_PEERS, each) for each in (TOP_SHARE, NEWCOMER_SHARE)
    )
    return np.clip(high / np.maximum(usual, 1), 1, MOST_LEEWAY)


def _binges(series: Series, peaks: Peaks, n_users: int) -> Peaks:
    """For each of a user's periods, the largest peak among the actions that they take in at most half of them.

    Some people play one new album all day.
    """
    sizes = np.diff(peaks.offsets)
    owners = np.repeat(series.owners, sizes)
    cells, distinct = pd.factorize(owners << 32 | (peaks.periods - peaks.periods.min(initial=0)), sort=True)
    n_periods = np.bincount(distinct >> 32, minlength=n_users)
    is_occasional = 2 * np.repeat(sizes, sizes) <= n_periods[owners]
    largest = np.zeros((len(distinct), peaks.counts.shape[1]), np.int32)
    for window, counts in enumerate(peaks.counts[is_occasional].T):
        np.maximum.at(largest[:, window], cells[is_occasional], counts)
    return Peaks(offsets_of(n_periods), distinct & (2**32 - 1), largest)


@stored(
    "clock ids peers binge leeway tails allowance top_share stored_rank own_rank mildest_share steepest "
    "longest_lull lasting_share lasting_periods most_passing cycles cycle_leeway"
)
@dataclass(frozen=True)
class FloodModel:
    clock: Clock
    ids: np.ndarray  # ascending: the actions that many users take in bursts, and 0 for all of a user's events
    peers: np.ndarray  # [ids, windows]: their usual peaks
    binge: np.ndarray  # [windows]: the usual peak of an action that its user takes only now and then
    leeway: np.ndarray  # [(ONE_ACTION, ANYTHING), windows]: see NEWCOMER_SHARE
    tails: np.ndarray  # [(ONE_ACTION, ANYTHING), (-log of the share of events in bursts, slope in the log excess)]
    allowance: float = 8.0  # events beyond the usual count that say nothing yet: 6 for 1 is no flood
    top_share: int = TOP_SHARE
    stored_rank: int = 2  # the usual peak is reached in at least two periods, since the history may hold a flood too
    own_rank: int = 3  # or three, where the judged events are among them: one flood can straddle two
    # However calm a log is, a count just over the usual is weak evidence: no rarer than this share of events, over its
    # excess to the power `steepest`. By view, since a second session in a day is no flood.
    mildest_share: np.ndarray = field(default_factory=lambda: np.array([0.05, 1.0]))
    steepest: float = 6.0
    longest_lull: int = 16  # so that a pause does not join a burst to what follows
    # A habit lasts: its periods span this share of the user's time, or so many periods. A flood of days does not.
    lasting_share: float = 1 / 3
    lasting_periods: int = 14
    most_passing: float = 10.0  # how many times what lasts a passing habit may be
    # [cycles, (days, days of slack)]. What came a week or a month before, and once more, is a habit on its day,
    cycles: np.ndarray = field(default_factory=lambda: np.array([[7, 0], [30.44, 4]]))
    cycle_leeway: float = 2.0  # up to this many times the count, since two peaks say little of the next

    @staticmethod
    def levels(timelines: Timelines, clock: Clock) -> Levels:
        found = Levels([], [], [])
        for by_action in (True, False)[: 1 + bool(clock.period)]:
            peaks = (series := Series.of(timelines, clock, by_action)).peaks(clock)
            found.ids.append(np.repeat(series.ids, np.diff(peaks.offsets)))
            found.peaks.append(peaks.counts)
            found.binges.extend([_binges(series, peaks, len(timelines)).counts] if by_action else [])
        return found

    @classmethod
    def of(cls, clock: Clock, levels: Levels) -> FloodModel:
        """Still without its tails."""
        ids, peaks, binges = map(np.concatenate, levels)
        distinct, sizes = np.unique(ids, return_counts=True)
        peers = _usual(offsets_of(sizes), peaks[np.argsort(ids, kind="stable")], FEWEST_PEERS)
        [binge] = _usual(np.array([0, len(binges)]), binges, FEWEST_PEERS)
        matters = (peers > binge).any(axis=1) | (distinct == 0)
        leeway = np.array([_leeway(binges), _leeway(peaks[ids == 0])])
        return cls(clock, distinct[matters], peers[matters], binge, leeway, np.zeros((2, 2)))

    def episodes(self, timelines: Timelines) -> list[np.ndarray]:
        """[users' periods, (events, then for each view: events in bursts, the largest log excess)], for `with_tails`.

        A burst's events count as if it had the usual size. The counts are whole, so that they add up in any order.
        """
        t, excess = timelines, self.bursts(timelines).excess
        ticks = (t.times if self.clock.period else t.positions) // self.clock.windows[-1]
        starts = np.flatnonzero((np.diff(t.owners, prepend=-1) != 0) | (np.diff(ticks, prepend=0) != 0))
        weights = 1 / excess.max(axis=1, initial=1)[:, None]
        counted = np.column_stack([weights, weights * (excess > 1)])
        if not len(starts):
            return [np.zeros((0, 5))]
        return [np.hstack([np.rint(np.add.reduceat(counted, starts)), np.log(np.maximum.reduceat(excess, starts))])]

    def with_tails(self, episodes: np.ndarray) -> FloodModel:
        """Log excesses fall off exponentially. Larger bursts hold more events, which takes 1 off the slope."""
        tails = []
        for view in (ONE_ACTION, ANYTHING):
            sizes = episodes[episodes[:, 3 + view] > 0, 3 + view]
            half, tenth = np.quantile(np.append(sizes, PRIOR_EPISODES), [0.5, 0.9])
            scale = max((tenth - half) / np.log(5), SMALLEST_SCALE)
            share = max(episodes[:, 1 + view].sum() / max(episodes[:, 0].sum(), 1), LEAST_SHARE)
            tails.append([-np.log(share), 1 / min(scale, LARGEST_SCALE) - 1])
        return dataclasses.replace(self, tails=np.array(tails))

    def surprises(self, excess: np.ndarray) -> np.ndarray:
        """[events, views]: -log of the share of normal events in bursts as large; 0 outside bursts."""
        size = np.log(excess)
        surprise = np.minimum(
            self.tails[:, 0] + self.tails[:, 1] * size, self.steepest * size - np.log(self.mildest_share)
        )
        return np.where(size > 0, surprise, 0.0)

    def bursts(self, timelines: Timelines) -> Bursts:
        """For the targets and the context that the history does not hold."""
        own = np.repeat(np.arange(timelines.n_events)[:, None], 2, axis=1)
        found = Bursts(np.ones(own.shape), own, own.copy())
        is_judged = timelines.is_target | (timelines.history_index == NOT_IN_HISTORY)
        is_busy = timelines.count(is_judged) > self.allowance
        if self.clock.period and is_busy.any():
            is_busy = self._outpace_peers(timelines, is_judged & np.repeat(is_busy, timelines.lengths))
        events = np.flatnonzero(np.repeat(is_busy, timelines.lengths))
        if len(events):
            busy = timelines if is_busy.all() else timelines.select(np.flatnonzero(is_busy))
            excess, first, last = self._bursts(busy, is_judged[events])
            found.excess[events], found.first[events], found.last[events] = excess, events[first], events[last]
        return found

    def _peers_of(self, series: Series, view: int) -> np.ndarray:
        """[series, windows]: the least that counts as usual."""
        peers = np.vstack([self.peers, np.zeros(len(self.binge))])[pd.Index(self.ids).get_indexer(series.ids)]
        return np.maximum(peers, self.binge) if view == ONE_ACTION else peers

    def _search(self, series: Series, usual: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        given = (series.offsets, series.clock, weights, self.clock.windows, np.maximum(usual, 1))
        return bursts.bursts(*given, self.clock.paces, self.allowance, self.longest_lull)

    def _outpace_peers(self, timelines: Timelines, is_judged: np.ndarray) -> np.ndarray:
        """The users who can have a burst at all. Habits only raise what is usual, so the rest need no look."""
        t, found = timelines if is_judged.all() else timelines.where(is_judged), np.zeros(len(timelines), bool)
        for view in (ONE_ACTION, ANYTHING):
            series = Series.of(t, self.clock, view == ONE_ACTION)
            series = series.select(np.flatnonzero(np.diff(series.offsets) > self.allowance))
            excess = self._search(series, self._peers_of(series, view), np.ones(len(series.events)))[0]
            found[series.owners[np.searchsorted(series.offsets, np.flatnonzero(excess > 1), side="right") - 1]] = True
        return found

    def _apart(self, t: Timelines, is_known: np.ndarray) -> np.ndarray:
        """For each user: how many periods a habit must span."""
        if not self.clock.period:
            return np.zeros(len(t), np.int64)
        times = pd.Series(t.times[is_known]).groupby(t.owners[is_known])
        spans = (times.max() - times.min()).reindex(range(len(t)), fill_value=0).to_numpy() // self.clock.period
        return np.minimum(self.lasting_share * spans, self.lasting_periods).astype(np.int64)

    def _habit(self, peaks: Peaks, ranks: np.ndarray, apart: np.ndarray) -> np.ndarray:
        usual = _usual(peaks.offsets, peaks.counts, ranks, self.top_share)
        lasting = recurrence.lasting(peaks.offsets, peaks.periods.astype(np.int64), peaks.counts, apart)
        return np.where(usual > self.most_passing * (lasting + self.allowance), lasting, usual)

    def _without_cycles(self, judged: Series, excess: np.ndarray, known: Peaks, usual: np.ndarray) -> np.ndarray:
        """A burst's excess is at most that of its day over the same day of the weeks or months around it."""
        if self.clock.period != DAY or not len(self.cycles) or not len(events := np.flatnonzero(excess > 1)):
            return excess
        own, series = judged.peaks(self.clock), np.searchsorted(judged.offsets, events, side="right") - 1
        rows = np.repeat(np.arange(len(own.offsets) - 1), np.diff(own.offsets)) << 32 | own.periods - own.periods.min()
        days = judged.clock[events] // DAY
        places = np.searchsorted(rows, series << 32 | days - own.periods.min())
        rows, firsts, which = np.unique(places, return_index=True, return_inverse=True)
        given = known.offsets, known.periods.astype(np.int64), known.counts, series[firsts], days[firsts]
        habit = np.max([recurrence.recurring(*given, cycle, slack) for cycle, slack in self.cycles], axis=0)
        over = (own.counts[rows] / (self.cycle_leeway * habit + self.allowance)).max(axis=1)
        # Only days that were bursts themselves excuse one, or every ordinary weekday would.
        is_alike = (habit > usual[series[firsts]] + self.allowance).any(axis=1)
        excess = excess.copy()
        excess[events] = np.where(is_alike[which], np.clip(over[which], 1, excess[events]), excess[events])
        return excess

    def _bursts(self, t: Timelines, is_judged: np.ndarray) -> Bursts:
        clock, is_known = self.clock, t.is_known
        is_own, apart = t.count(is_known & is_judged) > 0, self._apart(t, is_known)
        own = np.repeat(np.arange(t.n_events)[:, None], 2, axis=1)
        found = Bursts(np.ones(own.shape), own, own.copy())
        for view in (ONE_ACTION, ANYTHING)[: 1 + bool(clock.period)]:
            series = Series.of(t, clock, view == ONE_ACTION)
            peers = self._peers_of(series, view)
            is_large = series.count(is_judged) > self.allowance + peers[:, 0]
            is_suspect = np.repeat(np.bincount(series.owners, is_large, len(t)) > 0, t.lengths)
            peaks = series.where(is_known & is_suspect).peaks(clock)
            ranks = np.where(is_own[series.owners], self.own_rank, np.minimum(self.stored_rank, np.diff(peaks.offsets)))
            usual, offsets = np.maximum(self._habit(peaks, ranks, apart[series.owners]), peers), peaks.offsets
            if view == ONE_ACTION:
                binges = _binges(series, peaks, len(t))
                own_binge = self._habit(binges, np.where(is_own, self.own_rank, self.stored_rank), apart)
                usual, offsets = np.maximum(usual, own_binge[series.owners]), binges.offsets
            n_periods = np.diff(offsets)[series.owners] if view == ONE_ACTION else np.diff(offsets)
            usual = np.where((n_periods < self.own_rank)[:, None], np.maximum(usual, peers * self.leeway[view]), usual)
            if not clock.period:  # someone who has never done anything else has no clock
                is_large &= series.count(is_known) < t.count(is_known)[series.owners]
            judged = series.where(is_judged, is_large)
            excess, first, last = self._search(judged, usual, np.ones(len(judged.events)))
            if view == ANYTHING:  # what a flood of one action explains is not held against the other events
                explained = found.excess[judged.events, ONE_ACTION]
                rest = self._search(judged, usual, np.maximum(1 / explained, 0.5) / explained)[0]
                excess = np.where(explained > 1, excess, np.minimum(excess, rest))
            excess = self._without_cycles(judged, excess, peaks, usual)
            for column, values in zip(found, (excess, judged.events[first], judged.events[last])):
                column[judged.events, view] = values
        return found
