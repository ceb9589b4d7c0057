"""What the page's script shows: bounded lists, each with the true count of what it leaves out."""

from __future__ import annotations

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.alerts.wording import ALERT_SCHEMA
from switchingflow.data.histories import EARLIEST_DATE
from switchingflow.finders.finder import change_name
from switchingflow.findings.incidents import INCIDENT_COLUMNS, MOST_SERIOUS_FIRST
from switchingflow.io.times.instants import to_local
from switchingflow.kinds import EVENTLESS, IN_BULK
from switchingflow.report import activity, days, spreadsheet, timelines
from switchingflow.report.sources import Source

Row = dict[str, Any]
N_ALERTS, N_INCIDENTS, N_CHANGES, N_USERS = 1000, 1000, 50, 50
MOST_COUNTED = 1_000_000  # events that are read for the users' bars
MOST_SHOWN = 100_000  # events in the page beside each timeline's start and strongest event, which take about 8 MB
MARGIN = timelines.BEFORE


def _key(*facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()[:12]


def _scope(source: Source) -> str:
    """Names the scored events, and not the model: a mark follows its incident into any report of the same events."""
    summary = source.summary
    input_path = summary.get("input_path") or summary["settings"].get("input")
    period = [(summary.get("over_time") or {}).get(name) for name in ("from", "to", "events")]
    # Without dates, two inputs of one name and size differ in little but their flags.
    return _key(
        input_path,
        source.partition,
        summary["events"],
        summary["users"],
        (period[2] and period) or summary.get("findings"),
    )


def _named(users: Iterable[str | None]) -> pa.Table:
    return pa.table({"user": pa.array([each for each in dict.fromkeys(users) if each is not None], pa.string())})


def _carried(row: Row, own: Iterable[str]) -> list[list[str]]:
    return [[name, value] for name, value in row.items() if name not in own and isinstance(value, str)]


def _alerts(sources: Sequence[Source], scope: str) -> tuple[list[Row], int]:
    table = days.latest_alerts(sources)
    own = [*ALERT_SCHEMA.names, "raised", (sources[-1].partition or "").partition("=")[0]]
    rows = table.head(N_ALERTS).astype(object).where(table.notna(), None).to_dict("records")
    dates = ("on_day", "since", "raised")
    return [
        {name: row[name] for name in ("id", "user", "state", "reason", "by_chance", "change", "verdict")}
        | {name: row[name] and str(row[name])[:10] for name in dates}
        | {"kinds": list(row["kinds"]), "key": _key(scope, row["id"]), "carried": _carried(row, own)}
        for row in rows
    ], len(table)


def _incidents(sources: Sequence[Source], alerted: pa.Table) -> list[Row]:
    """The most serious ones, and as many more of the users who have alerts."""

    def rows(part: int, table: pa.Table) -> list[Row]:
        times = {name: sources[part].shown.time_text(table[name]) for name in ("first_time", "last_time")}
        table = pa.table(dict(zip(table.column_names, table.columns)) | times)
        return [row | {"part": part, "carried": _carried(row, INCIDENT_COLUMNS)} for row in table.to_pylist()]

    def most_serious(found: Iterable[Row]) -> list[Row]:
        return sorted(found, key=lambda row: (-row["severity"], -(row["score"] or 0), row["user"] or ""))

    def identity(row: Row) -> tuple[Any, ...]:
        return row["part"], row["user"], row["position"], row["kind"], row["action"]

    first, more = list[Row](), list[Row]()
    for part, table in enumerate(each.table("incidents") for each in sources):
        first = most_serious(first + rows(part, table.first(N_INCIDENTS, MOST_SERIOUS_FIRST)))[:N_INCIDENTS]
        if len(alerted):
            more += rows(part, table.rows_of(alerted).sort_by(MOST_SERIOUS_FIRST)[: 2 * N_INCIDENTS])
    listed = set(map(identity, first))
    found = first + most_serious(row for row in more if identity(row) not in listed)[:N_INCIDENTS]
    for row in found:
        source, span = sources[row["part"]], row.get("span") or ""
        row["key"] = _key(
            _scope(source),
            row["user"],
            span or row["first_position"],
            row["kind"] in (*IN_BULK, *EVENTLESS) and row["kind"],
        )
        ends = np.array(span[1:].split("_") if span.startswith("t") else [0], np.int64)
        local = to_local(ends, source.reading.time_zone) if ends[0] >= EARLIEST_DATE else ()
        row["dates"] = [activity.clock_text(each) for each in local] or None
    return found


def _changes(sources: Sequence[Source]) -> tuple[list[Row], int]:
    found, n_changes = list[Row](), 0
    for part, source in enumerate(sources):
        if not len(table := source.table("changes").collect()):
            continue
        incidents, n_changes = source.table("incidents"), n_changes + len(table)
        explained = incidents.counts_by("change") if "change" in incidents.columns else {}
        times = source.shown.time_text(table["first_time"][:N_CHANGES]).to_pylist()
        for row, time in zip(table.to_pylist(), times):
            name = change_name(row)
            found.append(row | {"first_time": time, "name": name, "part": part, "explains": explained.get(name, 0)})
    return sorted(found, key=lambda row: row["p_value"])[:N_CHANGES], n_changes


def _users(sources: Sequence[Source], wanted: pa.Table) -> dict[str, Row]:
    """The users come in the order wanted. Bars are counted for as many as MOST_COUNTED allows."""
    users: dict[str, Row] = {user: {"user": user, "parts": [], "incidents": 0} for user in wanted["user"].to_pylist()}
    for part, source in enumerate(sources):
        for row in source.table("users").rows_of(wanted).to_pylist():
            users[row["user"]]["parts"].append(row | {"part": part, "key": _key(_scope(source), row["user"])})
        for user in source.table("incidents").rows_of(wanted)["user"].to_pylist():
            users[user]["incidents"] += 1
    counted, left = list[str](), MOST_COUNTED
    for user, own in users.items():
        if (n_events := sum(each["events"] for each in own["parts"])) <= left:
            counted, left = [*counted, user], left - n_events
    found = []
    for part, source in enumerate(sources):
        rows = source.flags_at(_named(counted))
        columns = {name: rows[name].to_numpy() for name in ("position", "is_outlier")}
        micros = activity.micros_of(source, rows)
        columns |= {"user": source.shown.text(rows, "user").to_numpy(False), "micros": 0 if micros is None else micros}
        found += [pd.DataFrame(columns).assign(part=part).sort_values("position")] if len(rows) else []
    for user, own in pd.concat(found).groupby("user") if found else ():
        zone = sources[-1].reading.time_zone
        users[str(user)]["activity"] = activity.bars(own.micros.to_numpy(), own.is_outlier.to_numpy(), zone)
    return users


def _events(sources: Sequence[Source], stretches: Sequence[tuple[int, str, int, int, int]]) -> list[Any]:
    """Takes stretches by part, user, and first, strongest and last position. They are whole while there is room."""
    wanted: dict[int, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    left = MOST_SHOWN
    for part, user, first, strongest, last in stretches:
        spans = [(first, first + timelines.AFTER - MARGIN), (strongest, strongest), (last, last)]
        if last - first <= left:
            spans, left = [(first, last)], left - (last - first)
        wanted[part][user] += [np.arange(max(start - MARGIN, 0), end + MARGIN + 1) for start, end in spans]
    found = []
    for part, by_user in wanted.items():
        source, positions = sources[part], [np.unique(np.concatenate(each)) for each in by_user.values()]
        users = pa.array(list(by_user), pa.string()).take(
            np.repeat(np.arange(len(positions)), list(map(len, positions)))
        )
        rows = source.flags_at(pa.table({"user": users, "position": np.concatenate(positions)}))
        micros, own = activity.micros_of(source, rows), defaultdict(list)
        events = timelines.as_shown(source, rows).assign(tick=None if micros is None else micros.astype(str))
        for event in events.astype(object).where(events.notna(), None).sort_values("position").itertuples():
            expected = ", ".join(() if event.expected is None else event.expected)
            why = [event.kind or "", event.reason or "", expected] if event.is_outlier else []
            shown = [event.position, event.time or "", event.action, float(f"{event.p_value:.2g}"), event.tick]
            own[event.user].append(shown + why)
        found += [[part, user, listed] for user, listed in sorted(own.items())]
    return found


def data(sources: Sequence[Source], health: pd.DataFrame) -> Mapping[str, Any]:
    last = sources[-1]
    log = _key(last.summary["settings"].get("output") or _scope(last), last.summary.get("input_path"))
    alerts, n_alerts = _alerts(sources, log)
    incidents = _incidents(sources, _named(each["user"] for each in alerts))
    changes, n_changes = _changes(sources)
    suspicious = days.suspicious_users(sources, N_USERS).user.tolist()
    users = _users(
        sources, _named([*(each["user"] for each in alerts), *suspicious, *(each["user"] for each in incidents)])
    )
    stretches = [
        (row["part"], row["user"], row["first_position"], row["position"], row["last_position"])
        for row in incidents
        if row["events"] and row["position"] is not None
    ]
    for user in users.values():
        user["key"] = _key([each.pop("key") for each in user["parts"]] or log, user["user"])
        if user["parts"] and user["user"] in suspicious:
            own = user["stretch"] = min(user["parts"], key=lambda each: each["p_value"])
            start = own["stretch_start"]
            stretches.append((own["part"], user["user"], start, start, own["stretch_end"]))
    by_kind: Counter[str] = sum((Counter(each.table("incidents").counts_by("kind")) for each in sources), Counter())
    chosen = {days.day_of(each.partition, each.summary.copy) for each in sources}
    is_shown = health.day.between(min(chosen), max(chosen)) if health.missing.any() else health.day.isin(chosen)
    return {
        "zone": last.reading.time_zone,
        "parts": [{"name": days.value_of(each.partition), "scope": _scope(each)} for each in sources],
        "hasTimes": bool(last.summary["columns"].get("time")),
        "hasAlerts": any(each.summary.get("alerts") for each in sources),
        "alerts": alerts,
        "nAlerts": n_alerts,
        "incidents": incidents,
        "nIncidents": by_kind.total(),
        "kinds": [[kind, n] for kind, n in sorted(by_kind.items(), key=lambda each: (-each[1], str(each[0]))) if kind],
        "changes": changes,
        "nChanges": n_changes,
        "users": list(users.values()),
        "suspicious": suspicious,
        "events": _events(sources, stretches),
        "overall": activity.by_day(health[is_shown]) if len(sources) > 1 else activity.overall(last),
        "window": [MARGIN, timelines.AFTER],
        "guarded": f"^(?:{spreadsheet.GUARDED})",
    }
