"""The rows of the alerts table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from switchingflow.changes.testing import change_name
from switchingflow.findings.alerts.memory import Watch, date_of
from switchingflow.findings.alerts.sums import ABSENT_DAYS, QUIET_DAYS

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


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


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
    if watch.changes or "silence" in watch.kinds[:1]:
        return str(watch.reason)
    days = f" on {counted(watch.days, 'day')}" * is_dated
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
    named = (
        f"{change_name(each)} ({counted(each['events'], 'event')} of {counted(each['users'], 'user')}, "
        f"where about {each['expected']:,.0f} are usual)"
        for each in changes[:N_NAMED_CHANGES]
    )
    more = f", and {len(changes) - N_NAMED_CHANGES:,} more" * (len(changes) > N_NAMED_CHANGES)
    return f"many users share a change: {', '.join(named)}{more}; see the changes table"
