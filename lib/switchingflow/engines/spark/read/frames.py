"""DataFrames from Python callers."""

from __future__ import annotations

from typing import Any

from pyspark.sql import DataFrame

from switchingflow.engines.spark.runtime import compat, session
from switchingflow.io.tables.frames import arrow_table
from switchingflow.options import Settings


def as_spark(events: Any, settings: Settings) -> DataFrame:
    if isinstance(events, DataFrame):
        return events
    table = arrow_table(events)
    return compat.from_arrow(session.start(settings.master), table)
