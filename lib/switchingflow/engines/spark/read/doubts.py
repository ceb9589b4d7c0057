"""Copies of rows, and the sample that `switchingflow.io.doubts` judges."""

from __future__ import annotations

import functools
import operator

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.read.extract import Extract
from switchingflow.engines.spark.read.ids import as_text
from switchingflow.engines.spark.runtime.compat import persisted, to_arrow
from switchingflow.io import doubts
from switchingflow.io.events import COPY
from switchingflow.io.tables.columns import FILE, ID, KEY, PROBLEM, ROW, SPLIT, TIME, USER
from switchingflow.options import ReadSettings


def _whole_row(frame: DataFrame, columns: list[str]) -> list[Column]:
    """Spark cannot group by a map, but it can by its text."""
    simple = (T.NumericType, T.DateType, T.TimestampType, T.TimestampNTZType, T.BinaryType)
    return [
        column(name) if isinstance(frame.schema[name].dataType, simple) else column(name).cast("string")
        for name in columns
    ]


def with_copies_rejected(frame: DataFrame, columns: list[str], id_columns: list[str]) -> DataFrame:
    """Rows that lack an id are no copies of each other."""
    ids = {f"{KEY}{i}": as_text(frame, name) for i, name in enumerate(id_columns)}
    keys = [F.col(USER), *map(F.col, ids)] if ids else _whole_row(frame, columns)
    alike = Window.partitionBy(F.col(PROBLEM).isNull(), *keys).orderBy(FILE, SPLIT, ROW)
    is_copy = functools.reduce(operator.and_, (F.col(each).isNotNull() for each in ids), F.row_number().over(alike) > 1)
    frame = (frame.withColumns(ids) if ids else frame).withColumn(PROBLEM, F.coalesce(PROBLEM, F.when(is_copy, COPY)))
    return persisted(frame.drop(*ids))


def doubts_of(
    frame: DataFrame,
    columns: list[str],
    census: pa.Table | None,
    extract: Extract | None,
    is_timed: bool,
    name: str,
    settings: ReadSettings,
) -> list[str]:
    rows = frame.where(F.col(PROBLEM).isNull())
    n_rows = rows.count() if census is None else pc.sum(census.filter(census[PROBLEM].is_null())["count"]).as_py()
    if (step := doubts.stride(n_rows or 0)) > 1:
        if not is_timed:
            return []
        rows = rows.where(F.col(KEY).bitwiseXOR(F.col(TIME)) % step == 0)

    def count_copies() -> int:
        if settings.drop_copies:
            return 0
        return (
            rows.groupBy(*_whole_row(frame, columns)).agg((F.count("*") - 1).alias(ROW)).agg(F.sum(ROW)).collect()[0][0]
        )

    sample = extract.sample(step) if extract else to_arrow(rows.select(USER, KEY, ID, TIME))
    return doubts.of_sample(sample, step, is_timed, count_copies, name)
