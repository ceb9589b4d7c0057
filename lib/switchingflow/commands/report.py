"""switchingflow report."""

from __future__ import annotations

from pyspark.sql import SparkSession

from switchingflow.commands import Outcome
from switchingflow.commands.detect import REPORT
from switchingflow.errors import UserError
from switchingflow.options import Settings
from switchingflow.report.page import page
from switchingflow.report.results import Results
from switchingflow.spark.runtime.storage import Location

SIGNATURE = b'<meta name="generator" content="switchingflow">'


def report(spark: SparkSession, settings: Settings) -> Outcome:
    """Reads --input, and writes --output or DIR/report.html. An --output alone names the results."""
    source = settings.input or settings.output or settings.required("input")
    results = Results(source, settings.partition, settings.model_dir, settings.model)
    target = Location(spark, settings.output or source)
    if target.is_folder():
        target = target / (f"{settings.partition}.html" if settings.partition else REPORT)
    if target.exists() and SIGNATURE not in target.head(500):
        raise UserError(
            f"{target} exists and switchingflow did not write it, so it is never replaced; choose another path"
        )
    partial = target.parent / f".{target.name}.partial"
    partial.write(page(results).encode())
    target.delete()
    partial.move_to(target)
    return Outcome(f"wrote {target}")
