"""Finds the regular series of a training log, and replays the log to see how often such series stay away."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.counts import FIXED_POINT, SparseCounts
from switchingflow.data.histories import DAY, Histories
from switchingflow.data.sequences import offsets_of
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.finders.silences.rhythms import BEYOND, Rhythms
from switchingflow.finders.silences.series import ANY_ACTION, Sightings, series_keys, users_by_hour
from switchingflow.finders.silences.shared_time import HOUR, SharedTime, Week, by_hour

LONGEST_PAST = 26 * 7 * DAY  # of the training log
# A series is regular once it has lasted this long, and this many times its longest absence.
YOUNGEST, FEWEST_PERIODS = 3 * DAY, 5
FORGOTTEN = 14 * DAY  # one that stopped longer before the end of the training log is not watched
MOST_SERIES = 200_000  # users come before actions, and then the most regular
# At these shares of the log, rhythms are learned from the past and tried on the time up to the next.
REPLAYS = (0.4, 0.55, 0.7, 0.85, 1.0)
# Series are of one sort if their longest absence is about as far past their third longest. That parts timers from
# people who merely have not missed a day yet. Users and actions are of different sorts too.
EXACTNESS = (1.01, 1.25)
N_SORTS = 2 * (len(EXACTNESS) + 1)
PRIOR_COUNT = 0.5  # so that what never happened is not impossible
# Twice as long is at most ten times as rare. Absences come in whole days, so a short log can show a steeper tail.
LEAST_SPREAD = 0.3


class Habits(NamedTuple):
    """The first fields are those of `Rhythms`."""

    users: np.ndarray
    actions: np.ndarray
    weekdays: np.ndarray
    longest: np.ndarray
    sorts: np.ndarray
    lasts: np.ndarray
    periods: np.ndarray

    def where(self, chosen: np.ndarray) -> Habits:
        return Habits(*(column[chosen] for column in self))

    def most_regular(self) -> Habits:
        keys = series_keys(self.users, self.actions)
        kept = np.lexsort((keys, -self.periods, self.actions != ANY_ACTION))[:MOST_SERIES]
        return self.where(kept[np.argsort(keys[kept])])


def _habits(seen: Sightings, time: SharedTime) -> Habits:
    """Returns the habits of the regular series."""
    opens = seen.opens
    series, starts, ends = np.cumsum(opens) - 1, np.flatnonzero(opens), np.flatnonzero(np.roll(opens, -1))
    days = time.week.days(seen.firsts // HOUR)
    is_new_day = opens | (days != np.roll(days, 1))
    by_weekday = np.bincount((7 * series + days % 7)[is_new_day], minlength=7 * len(starts)).reshape(-1, 7)
    weekdays = (2 * by_weekday >= by_weekday.max(axis=1, keepdims=True)) @ (1 << np.arange(7))

    before = np.where(opens, seen.firsts, np.roll(seen.lasts, 1))
    # Hours are the finest unit, so no absence counts as less.
    away = np.maximum(time.between(before, seen.firsts, weekdays[series]), 1)
    ranked = away[np.lexsort((away, series))]
    longest, third = ranked[ends], ranked[np.maximum(ends - 2, starts)]
    sorts = 2 * np.searchsorted(EXACTNESS, longest / third) + (seen.actions[starts] != ANY_ACTION)
    periods = time.between(seen.firsts[starts], seen.lasts[ends], weekdays) / longest
    found = Habits(seen.users[starts], seen.actions[starts], weekdays, longest, sorts, seen.lasts[ends], periods)
    return found.where((periods >= FEWEST_PERIODS) & (seen.lasts[ends] - seen.firsts[starts] >= YOUNGEST))


def _replayed(seen: Sightings, time: SharedTime, cut: int, stop: int, end: int) -> np.ndarray:
    """[(series, silences, their summed log excess), sorts], for absences that began from `cut` to `stop`."""
    habits = _habits(seen.where(seen.firsts < cut), time)
    habits = habits.where(time.between(habits.lasts, cut, habits.weekdays) <= habits.longest)
    places = pd.Index(series_keys(habits.users, habits.actions)).get_indexer(series_keys(seen.users, seen.actions))
    # A series that never came back was away up to the end at least.
    nexts = np.where(np.roll(seen.opens, -1), end, np.roll(seen.firsts, -1))
    chosen = (places >= 0) & (nexts >= cut) & (seen.lasts < stop)
    places, lasts, nexts = places[chosen], seen.lasts[chosen], nexts[chosen]
    ratios = time.between(lasts, nexts, habits.weekdays[places]) / (BEYOND * habits.longest[places])
    sorts, excess = habits.sorts[places[ratios > 1]], np.rint(FIXED_POINT * np.log(ratios[ratios > 1]))
    counted = (habits.sorts, None), (sorts, None), (sorts, excess)
    return np.array([np.bincount(each, weights, N_SORTS) for each, weights in counted], np.int64)


def _of_block(block: Histories, shared: tuple[SharedTime, list[int]]) -> tuple[Any, ...]:
    time, cuts = shared
    is_recent = (block.times >= time.first * HOUR) & (block.times <= cuts[-1])
    users = np.repeat(block.keys, np.diff(block.offsets))
    seen = Sightings.of_all(users[is_recent], block.ids[is_recent], block.times[is_recent])
    series = np.cumsum(seen.opens) - 1
    seen = seen.where(np.bincount(series)[series] > FEWEST_PERIODS)  # most actions of most users are rare
    habits = _habits(seen, time)
    habits = habits.where(habits.lasts >= cuts[-1] - FORGOTTEN).most_regular()
    named = np.flatnonzero(np.isin(block.keys, habits.users))
    replays = np.array([_replayed(seen, time, cut, stop, cuts[-1]) for cut, stop in itertools.pairwise(cuts)])
    return [habits], list(zip(block.keys[named].tolist(), block.users.take(pa.array(named)).to_pylist())), replays


def _hours(block: Histories, latest: int) -> tuple[SparseCounts, list[int]]:
    users = np.repeat(block.keys, np.diff(block.offsets))
    return users_by_hour(users, block.times), [int(block.times[block.times <= latest].max(initial=0))]


def learn_rhythms(log: TrainingLog) -> Rhythms | None:
    """Returns None for finished cases, which end, and where there are no dates or nobody is regular."""
    if log.settings.complete or not log.survey.has_dates or np.ptp(log.survey.times) < YOUNGEST:
        return None
    # A stray time in the far future is not the end.
    users, ends = log.histories.total(_hours, int(np.quantile(log.survey.times, 0.999, method="lower")) + 7 * DAY)
    until = max(ends)
    first = int(users.keys[users.keys >= (until - LONGEST_PAST) // HOUR][0])
    counts = by_hour(users, first, until // HOUR)
    week = Week.of(first, counts)
    time = SharedTime(week, first, len(counts), week.lulls(first, counts))
    cuts = [until - int((1 - share) * (until - first * HOUR)) for share in REPLAYS]
    parts, names, replays = log.histories.total(_of_block, (time, cuts))

    days = np.diff(cuts) / DAY @ replays[:, 0]
    n_silences, excess = replays[:, 1].sum(axis=0), replays[:, 2].sum(axis=0) / FIXED_POINT
    habits = Habits(*map(np.concatenate, zip(*parts)))
    habits = habits.where(days[habits.sorts] > 0).most_regular()
    if not len(habits.users):
        return None
    by_key = dict(names)
    texts = [by_key[key].encode() for key in np.unique(habits.users).tolist()]
    return Rhythms(
        *habits[:-1],
        names=np.frombuffer(b"".join(texts), np.uint8),
        name_offsets=offsets_of(list(map(len, texts))),
        rates=(n_silences + PRIOR_COUNT) / np.maximum(days, 1),
        spreads=np.maximum((excess + LEAST_SPREAD) / (n_silences + 1), LEAST_SPREAD),
        week=week,
        until=until,
        last_lulls=[lull for lull in time.lulls if lull.end * HOUR > until - FORGOTTEN],
        lull_rate=(len(time.lulls) + PRIOR_COUNT) / (len(counts) / 24),
        lull_size=(sum(lull.expected - lull.seen for lull in time.lulls) + 1) / (len(time.lulls) + 1),
    )
