"""One spelling for what Spark 3.5, Spark 4 and Spark Connect do differently."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Iterator
from typing import cast

import pyarrow as pa
import pyspark
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from switchingflow.engines.spark.runtime import connect, internals

IS_SPARK_3 = pyspark.__version__.startswith("3.")
BATCH_ROWS = 50_000
LARGE_TYPES = "spark.sql.execution.arrow.useLargeVarTypes"


def parallelism(spark: SparkSession) -> int:
    return connect.parallelism(spark) if connect.is_connect(spark) else spark.sparkContext.defaultParallelism


def analyse(frame: DataFrame) -> None:
    """Raises for a mistake in the query. Spark Connect looks only when asked for a schema that it does not know."""
    frame.select("*").schema  # noqa: B018


def unless_refused(frame: DataFrame) -> contextlib.suppress:
    """Surrounds a step that a job can do without, and that a Connect server need not allow."""
    return contextlib.suppress(*([PySparkException] if connect.is_connect(frame) else []))


def persisted(frame: DataFrame) -> DataFrame:
    """Caches on disk. Serverless compute refuses to, and there the rows are computed each time that they are used."""
    with unless_refused(frame):
        return frame.persist(StorageLevel.DISK_ONLY)
    return frame


def input_files(frame: DataFrame) -> list[str]:
    """Returns no files where a catalog keeps them from users."""
    with unless_refused(frame):
        return frame.inputFiles()
    return []


def data_type(ddl: str) -> T.DataType:
    """Returns the type that a text such as 'array<string>' names."""
    if not IS_SPARK_3:
        return T.DataType.fromDDL(ddl)
    return SparkSession.active().range(0).selectExpr(f"cast(null as {ddl})").schema[0].dataType


def schema_of(columns: dict[str, str]) -> T.StructType:
    """Takes each column's name and the text of its type."""
    fields = ", ".join(f"{name}: {kind}" for name, kind in columns.items())
    return cast(T.StructType, data_type(f"struct<{fields}>"))


def in_arrow(schema: T.StructType) -> pa.Schema:
    """Instants are in UTC, which later versions of PySpark must be told."""
    is_told = "timezone" in inspect.signature(to_arrow_schema).parameters
    return to_arrow_schema(schema, timezone="UTC") if is_told else to_arrow_schema(schema)


def try_cast(value: Column, ddl: str) -> Column:
    """Gives null where the cast fails, in ANSI mode or out of it."""
    return internals.try_cast(value, data_type(ddl)) if IS_SPARK_3 else value.try_cast(ddl)


def file_metadata(frame: DataFrame) -> Column:
    """Returns a file source's hidden `_metadata`, even if the files have a column of that name."""
    return internals.metadata_column(frame, "_metadata") if IS_SPARK_3 else frame.metadataColumn("_metadata")


def has_source(spark: SparkSession, name: str) -> bool:
    """Says whether the session has a connector for `spark.read.format(name)`."""
    try:
        internals.source_class(spark, name)
    except Exception:
        return False
    return True


def to_arrow(frame: DataFrame) -> pa.Table:
    if not IS_SPARK_3:
        return frame.toArrow()
    schema, batches = to_arrow_schema(frame.schema), internals.collect_batches(frame)
    return pa.Table.from_batches(batches).cast(schema) if batches else schema.empty_table()


def arrow_batches(frame: DataFrame) -> pyspark.RDD[pa.RecordBatch]:
    """The columns must hold numbers or text."""
    sent = schema = to_arrow_schema(frame.schema)
    if not IS_SPARK_3 and str(frame.sparkSession.conf.get(LARGE_TYPES)).lower() == "true":
        sent = pa.schema([each.with_type(pa.large_string()) if each.type == pa.string() else each for each in schema])
    return internals.arrow_messages(frame).map(lambda message: pa.ipc.read_record_batch(message, sent).cast(schema))


def from_arrow(spark: SparkSession, table: pa.Table) -> DataFrame:
    """Keeps the order of the rows. A time without a zone stays so; Spark would otherwise read it in the session's."""
    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
    if not IS_SPARK_3:
        return spark.createDataFrame(table, schema)
    plain = to_arrow_schema(schema)

    def unwrap(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield from (pa.ipc.read_record_batch(each.as_buffer(), plain) for each in batch["batch"])

    wrapped = [(batch.serialize().to_pybytes(),) for batch in table.cast(plain).to_batches(BATCH_ROWS)]
    return spark.createDataFrame(wrapped, "batch binary").mapInArrow(unwrap, schema)


def local_checkpoint(frame: DataFrame) -> DataFrame:
    """Keeps the rows on disk where Spark allows the choice, which leaves the heap to the job."""
    return frame.localCheckpoint() if IS_SPARK_3 else frame.localCheckpoint(storageLevel=StorageLevel.DISK_ONLY)


def silence_query_errors() -> None:
    """Spark 4 prints a stack trace for each mistake in a condition."""
    if not IS_SPARK_3:
        from pyspark.logger import PySparkLogger

        for source in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            PySparkLogger.getLogger(source).disabled = True
