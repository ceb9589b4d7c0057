"""Follows a folder. Structured Streaming only names its new files, and they are read as any other input is."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.engine import SparkEngine
from switchingflow.engines.spark.read.fetching import HadoopFetcher
from switchingflow.errors import UserError
from switchingflow.io.files import snapshots
from switchingflow.io.files.locations import Location, plain_path_of
from switchingflow.io.text.text_files import JSON_FORMATS
from switchingflow.options import ReadSettings
from switchingflow.reading.order import FILE_ORDER

MOST_FILES = 1000  # in one batch
FILE_SCHEMA = "path string, modificationTime timestamp, length long, content binary"


def new_files(engine: SparkEngine, folder: Location) -> DataFrame:
    if not folder.is_folder():
        raise UserError(f"{folder} must be a folder, which the stream watches for new files")
    if kind := snapshots.format_of_root([folder]):
        raise UserError(f"{folder} is a table in {kind.title()} format; follow it with detect_stream in Python")
    files = engine.spark.readStream.format("binaryFile").schema(FILE_SCHEMA)
    return files.options(recursiveFileLookup=True, maxFilesPerTrigger=MOST_FILES).load(folder.pattern).select("path")


def rows_in(
    engine: SparkEngine, files: DataFrame, path: str, settings: ReadSettings, before: Location | None
) -> tuple[DataFrame | None, list[str]]:
    """Returns the rows of a batch of `new_files` in file order, and warnings. `before` has the batch before it."""
    paths, wanted = {plain_path_of(row.path) for row in files.collect()}, [settings.user_col, settings.action_col]
    rows, origin = HadoopFetcher(engine.spark, engine.cache, settings).fetch(path, wanted, paths)
    if origin.kind == "seq":
        raise UserError("a stream cannot follow sequence files, whose users are numbered anew in each")
    if (fixed := origin.gmt_columns | origin.naive_nanoseconds) and settings.time_zone != "UTC":
        raise UserError(f"a stream cannot read {', '.join(sorted(fixed))} of {path} in another zone than UTC")
    if rows is None:
        return None, origin.warnings
    rows = rows.orderBy(*FILE_ORDER).drop(*FILE_ORDER)
    if origin.kind in JSON_FORMATS:
        earlier = (
            {each.name: each.dataType for each in engine.spark.read.parquet(before.pattern).schema} if before else {}
        )
        lacking = {name: F.lit(None).cast(kind) for name, kind in earlier.items() if name not in rows.columns}
        rows = rows.withColumns(lacking) if lacking else rows
        rows = rows.select(*(_as(each, earlier.get(each.name, _with_text(each.dataType))) for each in rows.schema))
    return rows, origin.warnings


def _with_text(kind: T.DataType) -> T.DataType:
    if isinstance(kind, T.StructType):
        return T.StructType([T.StructField(each.name, _with_text(each.dataType)) for each in kind])
    return T.ArrayType(_with_text(kind.elementType)) if isinstance(kind, T.ArrayType) else T.StringType()


def _as(given: T.StructField, kind: T.DataType) -> Column:
    """JSON's types depend on its values, and all batches must make one table. So a key keeps its first shape."""
    value, nested = column(given.name), T.StructType | T.ArrayType
    text = F.to_json(value) if isinstance(given.dataType, nested) else value.cast("string")
    return (F.from_json(text, kind) if isinstance(kind, nested) else text).alias(given.name)
