"""A DataFrame as a table."""

from __future__ import annotations

from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.read.ids import ANY, EXACT, as_text
from switchingflow.engines.spark.runtime import downloads
from switchingflow.engines.spark.runtime.compat import from_arrow, to_arrow
from switchingflow.engines.spark.runtime.connect import is_connect
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.columns import PREFIX
from switchingflow.store.tables import Order, Table


def sort_keys(order: Order) -> list[Column]:
    return [column(name).asc() if way == "ascending" else column(name).desc() for name, way in order]


def with_columns(rows: pa.Table, schema: pa.Schema | None) -> pa.Table:
    """Null in those of the schema that the rows lack."""
    for lacking in (each for each in schema or () if each.name not in rows.column_names):
        rows = rows.append_column(lacking, pa.nulls(len(rows), lacking.type))
    return rows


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
        user = as_text(self.frame, user_column, EXACT if exact else ANY)
        keys = from_arrow(
            self.frame.sparkSession, wanted.rename_columns([PREFIX + each for each in wanted.column_names])
        )
        matches = F.col(PREFIX + "user") == user
        if "position" in wanted.column_names:
            matches &= F.col(PREFIX + "position") == F.col("position")
        return to_arrow(self.frame.join(F.broadcast(keys), matches, "left_semi"))

    def where(self, column: str) -> Table:
        return SparkTable(self.frame.where(F.col(column)))

    def named(self, columns: list[str]) -> Table:
        return SparkTable(self.frame.toDF(*columns))
