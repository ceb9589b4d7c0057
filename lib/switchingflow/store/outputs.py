"""The flags, incidents, users and rejected tables and the summary of one input."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from switchingflow import __version__
from switchingflow.finders.finder import CHANGE_COLUMNS, changes_among
from switchingflow.findings.passes import Passes
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.table import ArrowTable, Table
from switchingflow.options import Settings
from switchingflow.phases.detect.outputs import IGNORED_BY, Names
from switchingflow.reading.events import Events
from switchingflow.store.committed import Committed, partitions
from switchingflow.store.stored_model import StoredModel

Summary = dict[str, Any]
REPORT, CSV, ALERTS_CSV = "report.html", "incidents.csv", "alerts.csv"
REPORT_FILES = (REPORT, CSV, ALERTS_CSV)
TABLES = ("rejected", "users", "changes", "incidents", "flags", "alerts", "new_alerts")


class Detection(NamedTuple):
    flags: Table
    incidents: Table  # most serious first
    users: Table
    changes: Table
    summary: Summary  # what the method says; `summary_of` adds the rest
    names: Names
    # The alerts are made of the rest.
    blocks: Passes
    findings: pa.Table
    carried: list[str]  # what the columns of --carry-cols are called

    @property
    def tables(self) -> dict[str, Table]:
        return {name: getattr(self, name) for name in ("flags", "incidents", "users", "changes")}


@contextlib.contextmanager
def timed(seconds: dict[str, float], phase: str) -> Iterator[None]:
    started = time.monotonic()
    yield
    seconds[phase] = round(time.monotonic() - started, 2)


def changes_table(findings: pa.Table, time_type: pa.DataType) -> Table:
    """An empty one has the same types, so that the partitions of an output are one table."""
    changes = changes_among(findings)
    blank = pa.schema(CHANGE_COLUMNS | {"first_time": time_type}).empty_table()
    return ArrowTable.of(changes.select(list(CHANGE_COLUMNS)) if len(changes) else blank)


def summary_of(
    detection: Detection, model: StoredModel | None, events: Events, settings: Settings, engine: str
) -> Summary:
    found, names = detection.summary, detection.names
    n_rejected = sum(events.rejections.values())
    # A relative path means another file, or none, to a command that starts in another folder.
    input_path = str(events.locations[0].resolve(settings.input)) if events.locations and settings.input else None
    return {
        "findings": found.get("findings"),
        "version": __version__,
        "engine": engine,
        "settings": settings.group("paths", "reading", "decision", "spark")
        | {"input_path": input_path}
        | (dataclasses.asdict(model.fitted.metadata.settings) if model else {}),
        "columns": events.named(names.carried)
        | {name: names.added[name] for name in ("kind", IGNORED_BY) if name in names.added},
        "input_rows": events.n_accepted + n_rejected,
        "rejected": n_rejected,
        "rejected_by_reason": events.rejections,
        **found,
        **({"verdicts": model.verdicts} if model and model.verdicts else {}),
        "warnings": list(
            dict.fromkeys(events.warnings + found["warnings"] + (model.verdict_warnings if model else []))
        ),
    }


def summary_file(output: Location, partition: str | None) -> Location:
    return output / "summary" / partition / "summary.json" if partition else output / "summary.json"


def partition_summaries(output: Location, last: str | None, n: int) -> dict[str, Summary]:
    """Returns those of the last n partitions up to the one named, in order: day=9 comes before day=10."""
    found = ((name, Committed(output, name).summary) for name in partitions(output, last)[-n:])
    return {name: summary for name, summary in found if summary}


def input_of(summary: Summary) -> str | None:
    """Returns the log that was scored, by a name that holds in any folder if the summary has one."""
    return summary["settings"].get("input_path") or summary["settings"].get("input")
