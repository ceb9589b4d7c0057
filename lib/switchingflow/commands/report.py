"""switchingflow report."""

from __future__ import annotations

from switchingflow.commands import Outcome
from switchingflow.engines.base import Engine
from switchingflow.options import Settings
from switchingflow.report import spreadsheet
from switchingflow.report.page import SIGNATURE, page
from switchingflow.report.results import Results
from switchingflow.report.spreadsheet import CSV_ROWS
from switchingflow.store import publishing
from switchingflow.store.outputs import CSV, REPORT, partition_summaries

CSV_SIGNATURE = b'"user","first_time","last_time","kind"'
MOST_DAYS = 366


def report(engine: Engine, settings: Settings) -> Outcome:
    """Reads --input, and writes --output or DIR/report.html. An --output alone names the results."""
    source = settings.input or settings.output or settings.required("input")
    days = partition_summaries(engine.location(source), settings.partition, MOST_DAYS)
    results = Results._on(engine, source, settings.replace(partition=settings.partition or next(reversed(days), None)))
    target = engine.location(settings.output or source)
    if target.is_folder():
        target = target / (f"{settings.partition}.html" if settings.partition else REPORT)
    table = target.parent / (CSV if target.name == REPORT else f"{target.name.removesuffix('.html')}.{CSV}")
    for path, signature in [(target, SIGNATURE), (table, CSV_SIGNATURE)][: 1 + settings.csv]:
        publishing.check_own_file(path, signature)
    incidents = results.first_incidents(CSV_ROWS)
    publishing.replace_file(target, page(results._source, incidents, days).encode(), SIGNATURE)
    if settings.csv:
        publishing.replace_file(table, spreadsheet.to_csv(incidents), CSV_SIGNATURE)
    return Outcome(f"wrote {target}" + f" and {table}" * settings.csv)
