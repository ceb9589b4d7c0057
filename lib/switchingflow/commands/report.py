"""switchingflow report."""

from __future__ import annotations

from switchingflow.commands import Outcome
from switchingflow.engines.base import Engine
from switchingflow.options import Settings
from switchingflow.report import days, spreadsheet
from switchingflow.report.page import SIGNATURE, page
from switchingflow.report.spreadsheet import CSV_ROWS
from switchingflow.store import publishing
from switchingflow.store.outputs import ALERTS_CSV, CSV, REPORT, partition_summaries

SIGNATURES = {REPORT: SIGNATURE, CSV: b'"user","first_time","last_time","kind"', ALERTS_CSV: b'"id","user","state"'}
MOST_DAYS = 366


def report(engine: Engine, settings: Settings) -> Outcome:
    """Reads --input, and writes --output or DIR/report.html. An --output alone names the results."""
    path = settings.input or settings.output or settings.required("input")
    sources = days.opened(engine, path, settings, default="")
    page_file, last = engine.location(settings.output or path), sources[-1].partition
    if page_file.is_folder():
        page_file = page_file / (f"{settings.partition}.html" if settings.partition else REPORT)
    prefix = "" if page_file.name == REPORT else f"{page_file.name.removesuffix('.html')}."
    files = {REPORT: page_file} | {
        name: page_file.parent / (prefix + name) for name in (CSV, ALERTS_CSV) if settings.csv
    }
    for name, file in files.items():
        publishing.check_own_file(file, SIGNATURES[name])
    contents = {
        REPORT: page(sources, (last and partition_summaries(engine.location(path), last, MOST_DAYS)) or {}).encode()
    }
    if settings.csv:
        alerts = days.latest_alerts(sources)
        contents[ALERTS_CSV] = spreadsheet.to_csv(alerts.assign(kinds=alerts.kinds.map(", ".join)))
        contents[CSV] = spreadsheet.to_csv(days.first_incidents(sources, CSV_ROWS))
    for name, file in files.items():
        publishing.replace_file(file, contents[name], SIGNATURES[name])
    return Outcome(f"wrote {' and '.join(map(str, files.values()))}")
