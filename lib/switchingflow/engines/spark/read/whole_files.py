"""Files that Spark's sources cannot parse or will not open: a Python task gets each one whole."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.engines.spark.read.scans import Scanner
from switchingflow.engines.spark.runtime import compat
from switchingflow.errors import UserError
from switchingflow.io.files.formats import is_hidden
from switchingflow.io.files.listing import File
from switchingflow.io.files.locations import plain_path_of
from switchingflow.io.files.partitions import folder_columns

MOST_REMOTE_BYTES = 256 * 2**20
Parser = Callable[[str, BinaryIO], Iterable[dict[str, pa.Array]]]


def parsed(scanner: Scanner, files: list[File], parse: Parser, schema: T.StructType) -> DataFrame:
    """`parse` turns a file's path and bytes into columns of `schema`. Folder names add theirs, for one layout."""
    own, places = {name.casefold() for name in schema.names}, {file.path: i for i, file in enumerate(files)}
    folders = folder_columns(scanner.listing, files, scanner.zone)
    folders = {key: values for key, values in folders.items() if key.casefold() not in own}

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for given, content in zip(batch["path"].to_pylist(), batch["content"]):
                path = given if given in places else plain_path_of(given)
                with io.BytesIO(content.as_py()) if content.is_valid else open(path, "rb") as file:
                    for columns in parse(path, file):
                        n = len(next(iter(columns.values())))
                        added = {key: pa.repeat(values[places[path]], n) for key, values in folders.items()}
                        yield pa.record_batch(columns | added)

    fields = [*schema.fields, *from_arrow_schema(pa.table(folders).schema)]
    return _contents(scanner, files).mapInArrow(run, T.StructType(fields))


def _contents(scanner: Scanner, files: list[File]) -> DataFrame:
    """Each file's path and content. A local file has none here, since its task can open it."""
    spark = scanner.spark
    if files[0].location.is_local:
        n_tasks = min(len(files), 4 * spark.sparkContext.defaultParallelism)
        paths = compat.from_arrow(spark, pa.table({"path": [file.path for file in files]}))
        return paths.repartition(n_tasks).withColumn("content", F.lit(None).cast("binary"))
    for file in files:
        if file.size > MOST_REMOTE_BYTES:
            raise UserError(
                f"{file.location} is over {MOST_REMOTE_BYTES // 2**20} MB, the limit for a remote file that one task "
                "must read; copy it to a local disk, or store it as Parquet under a name that does not start with _"
            )
    hidden = [(file.path, file.location.read()) for file in files if is_hidden(file.name)]
    frame = spark.createDataFrame(hidden, "path string, content binary")
    for group in scanner.listing.by_layout([file for file in files if not is_hidden(file.name)]):
        frame = frame.union(scanner.load(spark.read.format("binaryFile"), group).select("path", "content"))
    return frame
