"""A range of an output's partitions: which they are, their tables as one, and a row of health for each day."""

from __future__ import annotations

import datetime
import functools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import pandas as pd
import pyarrow as pa

from switchingflow.alerts import partitions as alert_partitions
from switchingflow.engines.base import Engine
from switchingflow.engines.frames import Frame, Kind, as_frame
from switchingflow.errors import UserError
from switchingflow.findings.incidents import MOST_SERIOUS_FIRST
from switchingflow.io.tables.table import ArrowTable, Table
from switchingflow.options import Settings
from switchingflow.report.sources import OnDisk, Source
from switchingflow.store.committed import Committed, natural, partitions
from switchingflow.store.outputs import Summary

DATE = r"\d{4}-\d\d-\d\d"
ALL = "all"
ADDED_UP = ("input_rows", "events", "flagged", "rejected")
HEALTH_COLUMNS = [
    *("day", "missing", "partitions", "events", "flagged", "flags_by_chance", "drift", "new_alerts", "open_alerts"),
    *("model", "model_version", "model_age_days", "stale", "warnings"),
]
LONGEST_GAP = 3660  # days that are listed as missing; a longer one comes of a wrong date


def value_of(partition: str | None) -> str:
    return (partition or "").partition("=")[2]


def _date(text: str | None) -> datetime.date | None:
    try:
        return datetime.date.fromisoformat(found[0]) if (found := re.match(DATE, text or "")) else None
    except ValueError:
        return None


def day_of(partition: str | None, summary: Callable[[], Summary | None]) -> str:
    """Returns the date in a partition's name; else that of its last events; else its value."""
    value = value_of(partition)
    return str(_date(value) or ((summary() or {}).get("alerts") or {}).get("last_day") or value)


def _chosen(names: list[str], days: str, summary_of: Callable[[str], Summary | None]) -> list[str]:
    def day(name: str) -> str:
        return day_of(name, lambda: summary_of(name))

    if days == ALL:
        return names
    if days.isdecimal():
        found, last = list[str](), set[str]()
        for name in reversed(names):
            if len(last := last | {day(name)}) > int(days):
                break
            found.append(name)
        return found[::-1]
    first, is_range, end = (each.strip() for each in days.partition(".."))
    first, end = (each.rpartition("=")[2] for each in (first, end if is_range else first))

    def place(name: str, bound: str) -> str:
        return natural(day(name) if re.fullmatch(DATE, bound) else value_of(name))

    names = [name for name in names if not first or place(name, first) >= natural(first)]
    return [name for name in names if not end or place(name, end) <= natural(end)]


def opened(engine: Engine, path: str, settings: Settings, default: str = ALL) -> list[Source]:
    """Returns the output, its --partition, or the partitions of its --days, in order."""
    output = engine.location(path)
    if settings.partition and settings.days:
        raise UserError("give --partition for one partition or --days for several, not both")
    if settings.partition or not (names := partitions(output)):
        if settings.days and Committed(output).summary:
            raise UserError(f"{output} was not written with --partition, so --days has nothing to choose from")
        return [OnDisk(engine, path, settings)]
    summary_of = functools.cache(lambda name: Committed(output, name).summary)
    while names and not summary_of(names[-1]):  # a job that has not finished
        names.pop()
    chosen = names[-1:] if not (settings.days or default) else _chosen(names, settings.days or default, summary_of)
    if not (chosen := [name for name in chosen if summary_of(name)]):
        there = f"it has {value_of(names[0])} to {value_of(names[-1])}" if names else "no job has finished there"
        raise UserError(f"{output} has no partition in --days {settings.days or ALL}; {there}")
    models: dict[str, Any] = {}
    return [OnDisk(engine, path, settings.replace(partition=name), models) for name in chosen]


def _common_schema(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """A column whose types cannot be reconciled becomes text."""
    fields = defaultdict(list)
    for field in (field for schema in schemas for field in schema):
        fields[field.name].append(pa.schema([field.with_nullable(True)]))

    def common(name: str) -> pa.Field:
        try:
            return pa.unify_schemas(fields[name], promote_options="permissive").field(0)
        except pa.ArrowException:
            return pa.field(name, pa.string())

    return pa.schema(map(common, fields))


def stacked(sources: Sequence[Source], tables: Sequence[pa.Table]) -> pa.Table:
    """Joins one table of each source, with the partitions' key as a column."""
    tables = [
        table.append_column(each.partition.partition("=")[0], pa.repeat(value_of(each.partition), len(table)))
        if each.partition
        else table
        for each, table in zip(sources, tables)
    ]
    schema = _common_schema([each.schema for each in tables])

    def conformed(table: pa.Table) -> pa.Table:
        own = set(table.column_names)
        columns = [table[it.name].cast(it.type) if it.name in own else pa.nulls(len(table), it.type) for it in schema]
        return pa.table(columns, schema)

    return pa.concat_tables(map(conformed, tables))


def frame_of(sources: Sequence[Source], table_of: Callable[[Source], Table], kind: Kind) -> Frame:
    if kind != "spark":
        return as_frame(ArrowTable.of(stacked(sources, [table_of(each).collect() for each in sources])), kind)
    from switchingflow.engines.spark.unions import labelled_union

    frames, key = [as_frame(table_of(each), kind) for each in sources], str(sources[-1].partition).partition("=")[0]
    return labelled_union(frames, key, [value_of(each.partition) for each in sources])


def summary_of(sources: Sequence[Source]) -> Summary:
    """Returns what adds up over the partitions, and the last one's settings."""
    summaries = [each.summary for each in sources]
    sums = {key: sum(each[key] for each in summaries) for key in ADDED_UP}
    warned = defaultdict(list)
    for source in sources:
        for warning in source.summary["warnings"]:
            warned[warning].append(value_of(source.partition))
    return sums | {
        "partitions": [each.partition for each in sources],
        "flagged_share": sums["flagged"] / max(sums["events"], 1),
        "flagged_by_kind": dict(sum((Counter(each.get("flagged_by_kind", {})) for each in summaries), Counter())),
        "flags_by_chance": sum(map(_by_chance, summaries)),
        "drift": any(each["drift"] for each in summaries),
        "warnings": [f"{days[0]}{f' to {days[-1]}' * (len(days) > 1)}: {text}" for text, days in warned.items()],
        "settings": summaries[-1]["settings"],
        "columns": summaries[-1]["columns"],
    }


def _by_chance(summary: Summary) -> int:
    return round(summary.get("p_value_cutoff", 0) * summary["events"])


def _model_of(summary: Summary, day: str) -> dict[str, Any]:
    """Its age counts from the date of its version, or else from the day after its last event."""
    version = re.search(rf"as_of=({DATE})/?$", summary["settings"].get("model_dir") or "")
    last, today = _date((summary.get("alerts") or {}).get("model_last_day")), _date(day)
    start = _date(version[1]) if version else last and last + datetime.timedelta(1)
    return {
        "model": summary.get("model", {}).get("id"),
        "model_version": version and version[1],
        "model_age_days": max((today - start).days, 0) if today and start else None,
    }


def health(summaries: Mapping[Any, Summary]) -> pd.DataFrame:
    """Takes the summaries by partition, in order."""
    by_day, stale = defaultdict(list), alert_partitions.stale(summaries)
    for name, summary in summaries.items():
        by_day[day_of(name, summary.copy)].append((name, summary))
    rows = []
    for day, own in by_day.items():
        parts = [summary for _, summary in own]
        alerts = [each["alerts"] for each in parts if each.get("alerts")]
        rows.append(
            {
                "day": day,
                "missing": False,
                "partitions": len(own),
                **{key: sum(each[key] for each in parts) for key in ("events", "flagged")},
                "flags_by_chance": sum(map(_by_chance, parts)),
                "drift": any(each["drift"] for each in parts),
                "new_alerts": sum(each["new"] for each in alerts) if alerts else None,
                "open_alerts": alerts[-1]["open"] if alerts else None,
                **_model_of(parts[-1], day),
                "stale": any(name in stale for name, _ in own),
                "warnings": list(dict.fromkeys(text for each in parts for text in each["warnings"])),
            }
        )
    if all(map(_date, by_day)):
        first, last = (cast(datetime.date, _date(end(by_day))) for end in (min, max))
        every = (str(first + datetime.timedelta(n)) for n in range(min((last - first).days, LONGEST_GAP)))
        blank = {"missing": True, "partitions": 0, "drift": False, "stale": False, "warnings": []}
        rows = sorted(rows + [blank | {"day": day} for day in every if day not in by_day], key=lambda row: row["day"])
    counts = ("events", "flagged", "flags_by_chance", "new_alerts", "open_alerts", "model_age_days")
    return pd.DataFrame(rows, columns=HEALTH_COLUMNS).astype(dict.fromkeys(counts, "Int64"))


def latest_alerts(sources: Sequence[Source]) -> pd.DataFrame:
    """Returns each alert's last row, open ones first, with the day on which it was `raised` if in the range."""
    rows = stacked(sources, [each.table("alerts").collect() for each in sources]).to_pandas()
    raised = rows[rows.state == "new"].drop_duplicates("id").set_index("id").on_day
    rows = rows.drop_duplicates("id", keep="last")
    rows = rows.assign(raised=rows.id.map(raised), is_closed=rows.state == "closed")
    return rows.sort_values(["is_closed", "by_chance", "id"]).drop(columns="is_closed").reset_index(drop=True)


def suspicious_users(sources: Sequence[Source], n: int) -> pd.DataFrame:
    """Lists each user once, by their most suspicious partition."""
    if len(sources) == 1:
        return sources[0].suspicious_users(n)
    firsts = [pa.Table.from_pandas(each.suspicious_users(n), preserve_index=False) for each in sources]
    rows = stacked(sources, firsts).to_pandas()
    order = ["p_value", "score" if "score" in rows else "stretch_score", "user"]
    return rows.sort_values(order, ascending=[True, False, True]).drop_duplicates("user").head(n).reset_index(drop=True)


def first_incidents(sources: Sequence[Source], n: int) -> pd.DataFrame:
    """The times are given as text."""

    def first(source: Source) -> pa.Table:
        rows = source.table("incidents").first(n, MOST_SERIOUS_FIRST)
        times = {name: source.shown.time_text(rows[name]) for name in ("first_time", "last_time")}
        return pa.table(dict(zip(rows.column_names, rows.columns)) | times)

    rows = first(sources[0]) if len(sources) == 1 else stacked(sources, list(map(first, sources)))
    return rows.sort_by(MOST_SERIOUS_FIRST)[:n].to_pandas()
