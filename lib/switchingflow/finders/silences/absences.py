"""The absences in an input, from the table of rhythms and the input's times alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from switchingflow.data.counts import SparseCounts
from switchingflow.data.histories import Histories
from switchingflow.finders.silences.rhythms import Rhythms
from switchingflow.finders.silences.series import Sightings, series_keys, users_by_hour
from switchingflow.finders.silences.shared_time import HOUR, WEEK_HOURS, SharedTime, by_hour

NEVER = np.iinfo(np.int64)


class Activity(NamedTuple):
    """When some users had events, in the context too. Those of blocks add up by position."""

    users: SparseCounts  # by hour
    # Rows of (series, start, end): long times with no event. At a series' first and last event, one end is NEVER.
    gaps: list[np.ndarray]
    bounds: list[tuple[int, int, int]]  # the first time, the first of a target, and the last

    @classmethod
    def of_nothing(cls) -> Activity:
        return cls(SparseCounts.of(np.zeros(0, np.int64)), [], [])

    @classmethod
    def of(cls, block: Histories, targets: np.ndarray, rhythms: Rhythms) -> Activity:
        users, actions, times = np.repeat(block.keys, np.diff(block.offsets)), block.ids, block.times
        is_watched = pd.Index(users).isin(rhythms.users)
        seen = Sightings.of_all(users[is_watched], actions[is_watched], times[is_watched])
        series = pd.Index(series_keys(rhythms.users, rhythms.actions)).get_indexer(
            series_keys(seen.users, seen.actions)
        )
        seen, series = seen.where(series >= 0), series[series >= 0]
        opens, before = seen.opens, np.roll(seen.lasts, 1)
        is_long = opens | (seen.firsts - before > rhythms.beyond * rhythms.longest[series] * HOUR)
        gaps = [
            np.column_stack([series, np.where(opens, NEVER.min, before), seen.firsts])[is_long],
            np.column_stack([series, seen.lasts, np.full(len(series), NEVER.max)])[np.roll(opens, -1)],
        ]
        first_target = times[targets].min(initial=NEVER.max)
        return cls(users_by_hour(users, times), gaps, [(int(times.min()), int(first_target), int(times.max()))])


class Absences(NamedTuple):
    table: pd.DataFrame  # series, start, end, the hours that count, p_value, and earlier_p_value (at the first target)
    time: SharedTime
    first_target: int


def absences(activity: Activity, rhythms: Rhythms) -> Absences:
    """Finds those that last into the targets' time, of which there must be some."""
    firsts, first_targets, lasts = zip(*activity.bounds)
    middle = activity.users.keys[np.searchsorted(np.cumsum(activity.users.counts), activity.users.counts.sum() / 2)]
    hours = activity.users.keys[np.abs(activity.users.keys - middle) <= rhythms.widest // HOUR].tolist()
    start, end = max(min(firsts), hours[0] * HOUR), min(max(lasts), (hours[-1] + 1) * HOUR - 1)
    counts = by_hour(activity.users, hours[0], hours[-1])
    lulls, first_target = rhythms.week.lulls(hours[0], counts), max(min(first_targets), start)

    # Nobody knows who was there between the training log and an input that starts much later.
    known, follows = np.full(len(rhythms.lasts), start), _follows(rhythms, start)
    known = np.where(follows & (rhythms.lasts < start), rhythms.lasts, known)
    first = min(int(known.min()) // HOUR, hours[0])
    time = SharedTime(rhythms.week, first, hours[-1] + 1 - first, [*rhythms.last_lulls * follows, *lulls])

    gaps = np.vstack(activity.gaps)
    unseen = np.setdiff1d(np.arange(len(known)), gaps[:, 0])
    gaps = np.vstack([gaps, np.column_stack([unseen, known[unseen], np.full(len(unseen), end)])])
    series = gaps[:, 0]
    starts, ends = np.maximum(gaps[:, 1], known[series]), np.minimum(gaps[:, 2], end)
    table = pd.DataFrame({"series": series, "start": starts, "end": ends})
    table["hours"], earlier = (time.between(starts, until, rhythms.weekdays[series]) for until in (ends, first_target))
    table["p_value"] = rhythms.p_values(series, table.hours.to_numpy())
    table["earlier_p_value"] = rhythms.p_values(series, earlier)
    return Absences(table[(table.end > first_target) & (table.p_value < 1)], time, first_target)


def _follows(rhythms: Rhythms, start: int) -> bool:
    after = rhythms.until // HOUR + 1
    between = rhythms.week.expected(after, min(start // HOUR, after + WEEK_HOURS))
    return bool(between.sum() <= rhythms.most_between * rhythms.week.usual.sum() / 7)
