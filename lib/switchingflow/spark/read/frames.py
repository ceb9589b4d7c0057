"""DataFrames from Python callers."""

from __future__ import annotations

import pandas as pd
from pyspark.sql import DataFrame

from switchingflow.errors import UserError
from switchingflow.io.frames import arrow_table
from switchingflow.options import Settings
from switchingflow.spark.runtime import compat, session


def as_spark(events: DataFrame | pd.DataFrame, settings: Settings) -> DataFrame:
    compat.refuse_connect(events)
    if isinstance(events, DataFrame):
        return events
    if not isinstance(events, pd.DataFrame):
        raise UserError(f"events must be a pandas or Spark DataFrame, not {type(events).__name__}")
    return compat.from_arrow(session.start(settings.master), arrow_table(events))
