"""The rows of the alerts table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from switchingflow.alerts.memory import Watch, date_of
from switchingflow.alerts.sums import ABSENT_DAYS, QUIET_DAYS
from switchingflow.words import counted, printable

ALERT_SCHEMA = pa.schema(
    {
        "id": pa.string(),
        "user": pa.string(),
        "state": pa.string(),
        "on_day": pa.date32(),  # `day` and `date` are the usual keys of partitions
        "since": pa.date32(),
        "kinds": pa.list_(pa.string()),
        "reason": pa.string(),
        "by_chance": pa.float64(),
        "events": pa.int64(),
        "flags": pa.int64(),
        "change": pa.string(),
        "verdict": pa.string(),
    }
)
N_NAMED_CHANGES = 3


def row(watch: Watch, state: str, reason: str, today: int, is_dated: bool) -> dict[str, Any]:
    return {
        "id": watch.id,
        "user": watch.user,
        "state": state,
        "on_day": date_of(today) if is_dated else None,
        "since": date_of(watch.since) if is_dated else None,
        "kinds": list(watch.kinds),
        "reason": reason,
        "by_chance": float(f"{watch.by_chance:.3g}"),
        "events": watch.events,
        "flags": watch.flags,
        "change": next(iter(watch.changes), None),
        "verdict": {True: "real", False: "fine", None: None}[watch.verdict],
        "carried": watch.carried,
    }


def reason(watch: Watch, is_dated: bool) -> str:
    why = ": ".join(each for each in (watch.action and f"'{watch.action}'", watch.reason) if each)
    if watch.changes or watch.is_eventless:
        return str(watch.reason)
    days = f" on {counted(watch.days, 'day')}" if is_dated else ""
    if not watch.flags:
        return f"{counted(watch.events, 'event')}{days} are odd together, though none is flagged"
    return f"{watch.flags:,} of {counted(watch.events, 'event')} flagged{days}, such as {why}"


def closing(watch: Watch, is_fine: bool, today: int) -> str:
    if is_fine:
        return "a verdict calls it fine"
    if watch.user is None:
        return f"it has not been seen for {QUIET_DAYS} days"
    if today - watch.day > ABSENT_DAYS:
        return f"the user has had no events for {ABSENT_DAYS} days"
    return f"the user's last {QUIET_DAYS} days with events were ordinary"


def of_changes(changes: Sequence[Mapping[str, Any]]) -> str:
    named = ", ".join(each["reason"] for each in changes[:N_NAMED_CHANGES])
    more = f", and {len(changes) - N_NAMED_CHANGES:,} more" if len(changes) > N_NAMED_CHANGES else ""
    return f"many users share a change: {named}{more}; see the changes table"


def alert_line(alert: Mapping[str, Any]) -> str:
    who = "" if alert["user"] is None else f", {alert['user']}"
    return printable(f"{alert['id']}{who}: {alert['reason']} ({alert['by_chance']:.2g} a day by chance)")
