"""A DataFrame as a table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.engines.spark.columns import arrow_schema, column, spark_schema
from switchingflow.engines.spark.distributed import Distributed, as_sent
from switchingflow.engines.spark.runtime import downloads
from switchingflow.engines.spark.runtime.compat import from_arrow, to_arrow
from switchingflow.engines.spark.runtime.connect import is_connect
from switchingflow.io.files.locations import Location
from switchingflow.io.tables import ids
from switchingflow.io.tables.columns import PREFIX, USER
from switchingflow.io.tables.fields import field, find_column, holders
from switchingflow.io.tables.table import Order, Table
from switchingflow.io.tables.texts import Values, whole, with_columns


def sort_keys(order: Order) -> list[Column]:
    return [column(name).asc() if way == "ascending" else column(name).desc() for name, way in order]


def filled_out(rows: pa.Table, schema: pa.Schema | None) -> pa.Table:
    """Adds the columns of the schema that the rows lack, as nulls."""
    for lacking in (each for each in schema or () if each.name not in rows.column_names):
        rows = rows.append_column(lacking, pa.nulls(len(rows), lacking.type))
    return rows


def mapped(frame: DataFrame, function: Callable[[pa.Table], pa.Table]) -> DataFrame:
    schema = spark_schema(function(arrow_schema(frame).empty_table()).schema, frame.schema)
    return Distributed.of_tables(frame, frame.columns).map(function).to_frame(schema)


def with_column(frame: DataFrame, name: str, sources: Sequence[str], make: Callable[[pa.Table], Values]) -> DataFrame:
    """Only the `sources` go through Python from Spark 4.1 on. Before that, pandas would round long integers."""
    if not hasattr(F, "arrow_udf"):
        return mapped(frame, lambda table: with_columns(table, {name: make(table)}))

    def run(*columns: pa.Array) -> pa.Array:
        return whole(make(pa.table(as_sent(columns, sources))))

    [made] = spark_schema(pa.schema({name: make(arrow_schema(frame).empty_table()).type}))
    udf = F.arrow_udf(run, made.dataType)  # type: ignore[call-overload]
    return frame.withColumn(name, udf(*map(column, sources)))


def with_ids(frame: DataFrame, name: str, wanted: str, option: str, exact: bool = False) -> DataFrame:
    """Adds a column of text with the ids that the column `wanted` holds."""
    source = find_column(schema := arrow_schema(frame), wanted, option)
    return with_column(frame, name, holders(schema, [source]), lambda table: ids.as_text(field(table, source), exact))


class SparkTable(Table):
    def __init__(self, frame: DataFrame) -> None:
        self.frame = frame

    @property
    def columns(self) -> list[str]:
        return self.frame.columns

    def write(self, folder: Location) -> None:
        if is_connect(self.frame):
            downloads.write_parquet(self.frame, folder)
        else:
            # Measured values and histories hardly repeat, so no time goes on trying a dictionary for them.
            unique = (each.name for each in self.frame.schema if each.dataType in (T.DoubleType(), T.BinaryType()))
            plain = {f"parquet.enable.dictionary#{name}": "false" for name in unique}
            self.frame.write.options(**plain).parquet(folder.url)

    def collect(self) -> pa.Table:
        return to_arrow(self.frame)

    def count(self) -> int:
        return self.frame.count()

    def counts_by(self, column: str) -> dict[Any, int]:
        return dict(self.frame.groupBy(column).count().collect())

    def first(self, n: int, order: Order = ()) -> pa.Table:
        return to_arrow((self.frame.orderBy(*sort_keys(order)) if order else self.frame).limit(n))

    def rows_of(self, wanted: pa.Table, user_column: str = "user", exact: bool = True) -> pa.Table:
        if not len(wanted):
            return self.first(0)
        rows = with_ids(self.frame, USER + "_id", user_column, "user_col", exact)
        keys = from_arrow(
            self.frame.sparkSession, wanted.rename_columns([PREFIX + each for each in wanted.column_names])
        )
        matches = F.col(PREFIX + "user") == F.col(USER + "_id")
        if "position" in wanted.column_names:
            matches &= F.col(PREFIX + "position") == F.col("position")
        return to_arrow(rows.join(F.broadcast(keys), matches, "left_semi").drop(USER + "_id"))

    def mapped(self, function: Callable[[pa.Table], pa.Table]) -> Table:
        return SparkTable(mapped(self.frame, function))

    def where(self, column: str) -> Table:
        return SparkTable(self.frame.where(F.col(column)))

    def select(self, columns: list[str]) -> Table:
        return SparkTable(self.frame.select(*map(column, columns)))

    def named(self, columns: list[str]) -> Table:
        return SparkTable(self.frame.toDF(*columns))
