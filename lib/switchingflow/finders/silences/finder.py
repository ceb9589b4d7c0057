"""The finder of silences. It also finds those of users who are not in the input at all."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.evidence.source import Source
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.finders.finder import NO_FINDINGS, Block, Counted, Finder, Input
from switchingflow.finders.silences.absences import Activity, absences
from switchingflow.finders.silences.learning import learn_rhythms
from switchingflow.finders.silences.rhythms import Rhythms
from switchingflow.finders.silences.series import ANY_ACTION
from switchingflow.finders.silences.shared_time import HOUR, Lull
from switchingflow.io.times import dates
from switchingflow.reading.events import Events
from switchingflow.storing import stored
from switchingflow.words import counted

Row = dict[str, Any]
# An action that this many users drop together, and most of those who had it, is one finding.
MANY_USERS = 10
OFTEN = 0.2  # lulls a day
EVERY_DAY = 0b1111111
ONE_DAY = re.compile(r"\s*\w+\s*=\s*(?:date\s*)?'?(\d{4}-\d\d-\d\d)'?\s*", re.IGNORECASE)


@stored("rhythms")
@dataclass(frozen=True)
class Silences(Finder):
    kind = "silence"

    rhythms: Rhythms

    @classmethod
    def fit(cls, log: TrainingLog, sources: Mapping[str, Source]) -> Self | None:
        rhythms = learn_rhythms(log)
        return cls(rhythms) if rhythms else None

    @property
    def needs_times(self) -> bool:
        return True

    def nothing(self) -> Activity:
        return Activity.of_nothing()

    def count(self, block: Block) -> Counted:
        return Counted(Activity.of(block.events, block.targets, self.rhythms))

    def conclude(self, total: Any, whole: Input) -> pa.Table:
        if whole.events.n_accepted:
            rows = _silences(Activity(*total), self.rhythms, whole.settings.alpha, whole.vocabulary.name_of)
        else:
            rows = _empty_day(self.rhythms, whole.events, whole.settings.partition)
        n_tests = len(self.rhythms.actions)
        return pa.Table.from_pylist([row | {"n_tests": n_tests} for row in rows], NO_FINDINGS.schema)


def _silences(activity: Activity, rhythms: Rhythms, alpha: float, name_of: Callable[[int], str | None]) -> list[Row]:
    found, time, first_target = absences(activity, rhythms)
    cutoff = min(alpha, rhythms.rarest)
    found = found[found.p_value <= cutoff]
    found = found.assign(
        user=rhythms.names_of(found.series.to_numpy()),
        action=rhythms.actions[found.series],
        longest=rhythms.longest[found.series],
        has_days_off=(rhythms.weekdays[found.series] != EVERY_DAY)
        | (found.end - found.start > (found.hours + 1) * HOUR),
        is_old=found.earlier_p_value <= cutoff,
    ).sort_values(["p_value", "start", "series"])
    rows = [
        _of_lull(lull, rhythms, lull.start * HOUR < first_target - 24 * HOUR)
        for lull in time.lulls
        if lull.end * HOUR > first_target + HOUR and _is_news(lull, rhythms, cutoff)
    ]
    of_users = found[found.action == ANY_ACTION]
    of_actions = _apart_from(found[found.action != ANY_ACTION], of_users)
    # A job that has stopped also makes a hole in its user's every day.
    rows += [_of_series(each, None, "nothing") for each in _apart_from(of_users, of_actions).itertuples()]
    return rows + _of_actions(of_actions, rhythms, name_of)


def _hours(hours: float) -> str:
    return f"{hours / 24:,.0f} days" if hours >= 96 else counted(round(hours), "hour")


def _row(user: str | None, action: str | None, start: int, end: int, p_value: float, reason: str, is_old: bool) -> Row:
    found = {"user": user, "action": action, "start": int(start), "end": int(end), "reason": reason}
    return found | {"p_value": float(p_value), "began_in_context": bool(is_old)}


def _of_series(absence: Any, action: str | None, what: str) -> Row:
    reason = f"{what} for {_hours(absence.hours)}; never over {_hours(np.ceil(round(absence.longest, 1)))} before"
    if absence.has_days_off:
        reason += ", not counting days off"
    return _row(absence.user, action, absence.start, absence.end, absence.p_value, reason, absence.is_old)


def _apart_from(found: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Drops those that mostly lie in one of their user's `others`."""
    both = found.reset_index().merge(others, on="user", suffixes=("", "_other"))
    overlap = np.minimum(both.end, both.end_other) - np.maximum(both.start, both.start_other)
    return found.drop(both["index"][2 * overlap > both.end - both.start])


def _of_actions(found: pd.DataFrame, rhythms: Rhythms, name_of: Callable[[int], str | None]) -> list[Row]:
    """Gives one for each user, since a job's steps stop together; and one for all, if most drop the same actions."""

    def named(own: pd.DataFrame) -> tuple[str | None, str]:
        name, n_more = name_of(int(own.action.iloc[0])), own.action.nunique() - 1
        first = f"no {repr(name) if name else 'rare action'}"
        return name, f"{first} or {n_more} more of the usual actions" if n_more else first

    n_users, n_regular = found.groupby("action").user.transform("nunique"), pd.Series(rhythms.actions).value_counts()
    is_shared = (n_users >= MANY_USERS) & (2 * n_users > found.action.map(n_regular))
    rows = [_of_series(next(own.itertuples()), *named(own)) for _, own in found[~is_shared].groupby("user")]
    if len(shared := found[is_shared]):
        action, what = named(shared)
        first = next(shared.assign(user=None).itertuples())
        rows.append(_of_series(first, action, f"{what} from {shared.user.nunique():,} users"))
    return rows


def _lull_p_value(lull: Lull, rhythms: Rhythms) -> float:
    return float(np.clip(rhythms.lull_rate * np.exp((lull.seen - lull.expected) / rhythms.lull_size), 1e-12, 1))


def _is_news(lull: Lull, rhythms: Rhythms, cutoff: float) -> bool:
    """A whole day with no data is news, unless the log often rests."""
    is_empty_day = not lull.seen and lull.end - lull.start >= 24 and rhythms.lull_rate <= OFTEN
    return is_empty_day or _lull_p_value(lull, rhythms) <= cutoff


def _of_lull(lull: Lull, rhythms: Rhythms, is_old: bool) -> Row:
    what = f"only {lull.seen / lull.expected:.0%} of the usual users" if lull.seen else "nothing from anyone"
    reason = f"{what} for {_hours(lull.end - lull.start)}; an outage, missing data or a holiday"
    return _row(None, None, lull.start * HOUR, lull.end * HOUR, _lull_p_value(lull, rhythms), reason, is_old)


def _empty_day(rhythms: Rhythms, events: Events, partition: str | None) -> list[Row]:
    """An input with no events says nothing of its time, so the day must be named. A weekend may be empty."""
    named = ONE_DAY.fullmatch(partition or "") or ONE_DAY.fullmatch(events.settings.input_where or "")
    start = named and dates.microseconds(named[1], "ymd", events.settings.time_zone)
    if not start:
        return []
    lull = Lull(
        start // HOUR, start // HOUR + 24, 0, float(rhythms.week.expected(start // HOUR, start // HOUR + 24).sum())
    )
    return [_of_lull(lull, rhythms, False)] if lull.expected >= rhythms.week.thin * rhythms.week.usual.sum() / 7 else []
