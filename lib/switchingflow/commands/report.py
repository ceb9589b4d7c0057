"""switchingflow report."""

from __future__ import annotations

import re
from typing import Any

from pyspark.sql import SparkSession

from switchingflow.commands import Outcome
from switchingflow.commands.detect import CSV, REPORT
from switchingflow.errors import UserError
from switchingflow.options import Settings
from switchingflow.report import spreadsheet
from switchingflow.report.page import page
from switchingflow.report.results import Results
from switchingflow.spark.runtime.storage import HadoopLocation

SIGNATURE = b'<meta name="generator" content="switchingflow">'
CSV_SIGNATURE = b'"user","first_time","last_time","kind"'
CSV_ROWS, MOST_DAYS = 10_000, 366


def report(spark: SparkSession, settings: Settings) -> Outcome:
    """Reads --input, and writes --output or DIR/report.html. An --output alone names the results."""
    source = settings.input or settings.output or settings.required("input")
    days = _days(HadoopLocation(spark, source), settings.partition)
    results = Results(source, settings.partition or next(reversed(days), None), settings.model_dir, settings.model)
    target = HadoopLocation(spark, settings.output or source)
    if target.is_folder():
        target = target / (f"{settings.partition}.html" if settings.partition else REPORT)
    table = target.parent / (CSV if target.name == REPORT else f"{target.name.removesuffix('.html')}.{CSV}")
    for path, signature in [(target, SIGNATURE), (table, CSV_SIGNATURE)][: 1 + settings.csv]:
        if path.exists() and signature not in path.head(500):
            raise UserError(
                f"{path} exists and switchingflow did not write it, so it is never replaced; choose another path"
            )
    incidents = results.first_incidents(CSV_ROWS)
    _replace(target, page(results, incidents, days).encode())
    if settings.csv:
        _replace(table, spreadsheet.to_csv(incidents))
    return Outcome(f"wrote {target}" + f" and {table}" * settings.csv)


def _days(output: HadoopLocation, partition: str | None) -> dict[str, dict[str, Any]]:
    """The summaries of the last partitions, up to the one named, in the order of their names."""
    folders = (output / "summary").children() if (output / "summary").is_folder() else []
    names = sorted((each.name for each in folders if "=" in each.name and each.name[0].isalpha()), key=_natural)
    names = names[: names.index(partition) + 1] if partition in names else names
    return {name: (output / "summary" / name / "summary.json").read_json() for name in names[-MOST_DAYS:]}


def _natural(name: str) -> str:
    """Puts day=9 before day=10."""
    return re.sub(r"\d+", lambda digits: digits.group().zfill(20), name)


def _replace(target: HadoopLocation, content: bytes) -> None:
    partial = target.parent / f".{target.name}.partial"
    partial.write(content)
    target.delete()
    partial.move_to(target)
