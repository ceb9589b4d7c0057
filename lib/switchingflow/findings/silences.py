"""Silences as incidents. They have no events, so they are found beside the scoring, for users not in the input too."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.histories import SECOND
from switchingflow.errors import UserError
from switchingflow.evidence.silence.absences import Seen, absences
from switchingflow.evidence.silence.rhythms import Rhythms
from switchingflow.evidence.silence.series import ANY_ACTION
from switchingflow.evidence.silence.shared_time import HOUR, Lull
from switchingflow.feedback.rules import ALL_KINDS, Rule, first_match
from switchingflow.findings.incidents import PENALTY
from switchingflow.io.conditions.filtering import matches
from switchingflow.io.times import dates
from switchingflow.kinds import number_of
from switchingflow.options import DecisionSettings
from switchingflow.phases.fit.fitting import Fitted
from switchingflow.reading.events import Events

Row = dict[str, Any]
# An action that this many users drop together, and most of those who had it, is one finding.
MANY_USERS = 10
OFTEN = 0.2  # lulls a day
EVERY_DAY = 0b1111111
ONE_DAY = re.compile(r"\s*\w+\s*=\s*(?:date\s*)?'?(\d{4}-\d\d-\d\d)'?\s*", re.IGNORECASE)


def silences(
    fitted: Fitted,
    events: Events,
    look: Callable[[Rhythms], Seen],
    settings: DecisionSettings,
    rules: Sequence[Rule],
) -> list[Row]:
    """Rows of the incidents, with times in microseconds. `look` adds up `Seen.of` over the input's blocks."""
    rhythms = fitted.rhythms
    if rhythms is None or events.time is None:
        return []
    if not events.n_accepted:
        return _unhidden(_empty_day(rhythms, events, settings.partition), events, rules)
    found, time, first_target = absences(Seen(*look(rhythms)), rhythms)
    cutoff, name_of = min(settings.alpha, rhythms.rarest), fitted.scorer.model.vocabulary.name_of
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
    rows += _of_actions(of_actions, rhythms, name_of)
    return _unhidden(rows, events, rules)


def _hours(hours: float) -> str:
    return f"{hours / 24:,.0f} days" if hours >= 96 else f"{hours:.0f} hour{'s' * (round(hours) != 1)}"


def _row(user: str | None, action: str | None, start: int, end: int, p_value: float, reason: str, is_old: bool) -> Row:
    surprise = round(float(-np.log(p_value)), 3)
    return {
        "user": user,
        "first_time": int(start),
        "last_time": int(end),
        "kind": "silence",
        "events": 0,
        "p_value": float(p_value),
        "action": action,
        "reason": reason,
        "severity": max(surprise - PENALTY, 0.0),
        "score": surprise,
        "began_in_context": bool(is_old),
        "span": f"t{start + 1}_{end - 1}",  # a verdict on it is about neither event at its ends
    }


def _of_series(absence: Any, action: str | None, what: str) -> Row:
    reason = f"{what} for {_hours(absence.hours)}; never over {_hours(np.ceil(round(absence.longest, 1)))} before"
    reason += ", not counting days off" * absence.has_days_off
    return _row(absence.user, action, absence.start, absence.end, absence.p_value, reason, absence.is_old)


def _apart_from(found: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Without those that mostly lie in one of their user's `others`."""
    both = found.reset_index().merge(others, on="user", suffixes=("", "_other"))
    overlap = np.minimum(both.end, both.end_other) - np.maximum(both.start, both.start_other)
    return found.drop(both["index"][2 * overlap > both.end - both.start])


def _of_actions(found: pd.DataFrame, rhythms: Rhythms, name_of: Callable[[int], str | None]) -> list[Row]:
    """One for each user, since the steps of a job stop together; and one for all, if most drop the same actions."""

    def named(own: pd.DataFrame) -> tuple[str | None, str]:
        name, n_more = name_of(int(own.action.iloc[0])), own.action.nunique() - 1
        return name, f"no {repr(name) if name else 'rare action'}" + f" or {n_more} more of the usual actions" * bool(
            n_more
        )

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
    """A whole day with no data is, unless the log often rests."""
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


def _unhidden(rows: list[Row], events: Events, rules: Sequence[Rule]) -> list[Row]:
    """A rule can hide a silence by its user, action, kind and end, which is all that it has."""
    if not (rows and rules):
        return rows
    known = {"kind": "kind", events.user: "user", events.action: "action"}
    table = pa.table({name: pa.array([row[part] for row in rows], pa.string()) for name, part in known.items()})

    def bits(rule: Rule) -> np.ndarray:
        try:
            holds = matches(table, rule.where, events.settings.time_zone, "ignore") if rule.where else True
        except UserError:
            holds = False
        return np.full(len(rows), ALL_KINDS) * holds

    kinds, ends = np.full(len(rows), number_of("silence")), np.array([row["last_time"] - 1 for row in rows])
    return [row for row, rule in zip(rows, first_match(rules, list(map(bits, rules)), kinds, ends)) if rule < 0]


def as_incidents(rows: Sequence[Row], schema: pa.Schema, zone: str) -> pa.Table:
    """With times in the type of the input's own. Numbers may be in any unit, so there only `span` has them."""
    kind = schema.field("first_time").type

    def shown(micros: int) -> Any:
        moment = pd.Timestamp(micros // SECOND, unit="s", tz="UTC").tz_convert(zone).to_pydatetime()
        if pa.types.is_timestamp(kind):
            return moment if kind.tz else moment.replace(tzinfo=None)
        if pa.types.is_date(kind):
            return datetime.datetime.date(moment)
        return f"{moment:%Y-%m-%d %H:%M:%S}" if pa.types.is_string(kind) or pa.types.is_large_string(kind) else None

    return pa.Table.from_pylist(
        [row | {end: shown(row[end]) for end in ("first_time", "last_time")} for row in rows], schema
    )
