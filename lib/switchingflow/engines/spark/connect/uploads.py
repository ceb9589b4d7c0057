"""From the client's memory or disks to the cluster."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.engines.spark.runtime import compat
from switchingflow.engines.spark.tables import filled_out
from switchingflow.io.tables.table import ParquetTable

# The client holds one piece at a time. PySpark sends one of over 64 MiB once, and smaller ones may go in every request.
PIECE_BYTES = 128 * 2**20


def read_in_place(spark: SparkSession, table: ParquetTable, schema: pa.Schema | None) -> DataFrame | None:
    """Reads the files on the cluster, if it has them at the same path. Their names are unique to a job."""
    paths = [file.pattern.removeprefix("file:") for file in table.files]
    with contextlib.suppress(PySparkException):
        frame = (spark.read.schema(from_arrow_schema(schema)) if schema else spark.read).parquet(*paths)
        if frame.count() == table.count():
            return frame
    return None


def uploaded(spark: SparkSession, parts: Iterable[pa.Table], schema: pa.Schema | None) -> DataFrame:
    """There is at least one part."""
    frames, pending, size = list[DataFrame](), list[pa.Table](), 0
    for part in parts:
        if size >= PIECE_BYTES:
            frames.append(compat.from_arrow(spark, pa.concat_tables(pending)))
            pending, size = [], 0
        pending.append(filled_out(part, schema))
        size += part.nbytes
    return _union([*frames, compat.from_arrow(spark, pa.concat_tables(pending))])


def _union(frames: list[DataFrame]) -> DataFrame:
    """Joins them by halves, since a request may nest only so deep."""
    half = len(frames) // 2
    return _union(frames[:half]).union(_union(frames[half:])) if half else frames[0]
