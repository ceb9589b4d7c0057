"""Text files: their lines reach the executors as bytes, and `switchingflow.io` parses them there."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark import Accumulator, AccumulatorParam
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.read import whole_files
from switchingflow.engines.spark.read.json_rows import from_json
from switchingflow.engines.spark.read.merging import merged
from switchingflow.engines.spark.read.scans import Scanner
from switchingflow.errors import UserError, user_message
from switchingflow.io.files.compression import ENDING, compression_of
from switchingflow.io.files.formats import is_hidden
from switchingflow.io.files.listing import File
from switchingflow.io.files.locations import plain_path_of
from switchingflow.io.tables.columns import FILE, PREFIX, ROW, SPLIT
from switchingflow.io.text.plans import LateFacts
from switchingflow.io.text.text_files import JSON_FORMATS, Parser, read_files
from switchingflow.options import ReadSettings

SPLITTABLE_BYTES = 128 * 2**20
LINE = PREFIX + "line"


class _LateFactsParam(AccumulatorParam):
    def zero(self, value: LateFacts) -> LateFacts:
        return LateFacts({}, {})

    def addInPlace(self, left: LateFacts, right: LateFacts) -> LateFacts:
        left.add(right)
        return left


def read_text(scanner: Scanner, kind: str, settings: ReadSettings) -> DataFrame | None:
    """Returns None if there is no header and no event."""
    frame = read_files(scanner.listing, kind, settings, functools.partial(_parsed, scanner))
    if frame is None or kind not in JSON_FORMATS:
        return frame
    return None if frame.isEmpty() else scanner.cache(from_json(frame, settings))


def _suits_spark(file: File) -> bool:
    """Spark goes by the name's ending, and unpacks only gzip and bzip2 everywhere."""
    ending = ENDING.search(file.name)
    if is_hidden(file.name) or file.location.has_hadoop_codec():
        return not is_hidden(file.name)
    with file.location.open() as stream:
        found = compression_of(stream.read(16))
    return (ending and ending.group(1)) == found and found in (None, "gz", "bz2")


def _parsed(scanner: Scanner, parser: Parser, files: list[File]) -> tuple[DataFrame, LateFacts]:
    late = scanner.spark.sparkContext.accumulator(LateFacts({}, {}), _LateFactsParam())
    by_spark = {file.path: not parser.plans[file.path].document and _suits_spark(file) for file in files}
    scanned, whole = ([file for file in files if by_spark[file.path] == way] for way in (True, False))
    parts = [_scanned(scanner, group, parser, late) for group in scanner.listing.by_layout(scanned)]
    parse, schema = functools.partial(parser.file, tell=late.add), from_arrow_schema(parser.schema)
    parts += [whole_files.parsed(scanner, group, parse, schema) for group in scanner.listing.by_layout(whole)]
    frame = scanner.cache(merged(parts, scanner.zone))
    try:
        frame.count()
        return frame, late.value
    except Exception as error:
        if message := user_message(error):
            raise UserError(message) from None
        raise


def _scanned(scanner: Scanner, files: list[File], parser: Parser, late: Accumulator[LateFacts]) -> DataFrame:
    lines = scanner.load(scanner.spark.read.format("text").option("lineSep", "\n"), files)
    # Folder names such as day=2026-01-01 are columns too, unless the files have their own.
    folders = [each for each in lines.schema.fields[1:] if each.name.casefold() not in map(str.casefold, parser.names)]
    raw = lines.select(
        column(lines.columns[0]).cast("binary").alias(LINE),
        F.col("_metadata.file_path").alias(FILE),
        F.col("_metadata.file_block_start").alias(SPLIT),
        F.monotonically_increasing_id().alias(ROW),
        *(column(each.name) for each in folders),
    )
    if _is_splittable(lines, files, parser):
        raw = raw.sortWithinPartitions(FILE, SPLIT, ROW)
    else:
        n_tasks = min(len(files), 4 * scanner.spark.sparkContext.defaultParallelism)
        raw = raw.repartition(n_tasks, FILE).sortWithinPartitions(FILE, SPLIT, ROW)
        raw = raw.withColumn(SPLIT, F.lit(0).cast("long"))

    def parse(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for (uri, start), runs in itertools.groupby(
            _by_split(batches), lambda run: (run[FILE][0].as_py(), run[SPLIT][0].as_py())
        ):
            if plain_path_of(uri) not in parser.plans:  # it came after the listing
                continue
            first = next(runs)
            content = (run[LINE].to_pylist() for run in itertools.chain([first], runs))
            for columns in parser.split(plain_path_of(uri), start, content, late.add):
                n = len(columns[ROW])
                yield pa.record_batch(columns | {each.name: pa.repeat(first[each.name][0], n) for each in folders})

    fields = [*from_arrow_schema(parser.schema), *(T.StructField(each.name, each.dataType) for each in folders)]
    return raw.mapInArrow(parse, T.StructType(fields))


def _is_splittable(lines: DataFrame, files: list[File], parser: Parser) -> bool:
    """Says whether large files can be parsed in parts: no line may depend on the one before."""
    if parser.kind == "seq" or max(file.size for file in files) < SPLITTABLE_BYTES:
        return False
    if any(plan.dialect and plan.dialect.style not in (None, "access") for plan in parser.plans.values()):
        return False
    if any(b"\0" in ",".encode(plan.encoding) for plan in parser.plans.values()):
        return False
    line = column(lines.columns[0])
    odd_quotes = (F.octet_length(line) - F.octet_length(F.replace(line, F.lit('"')))) % 2 == 1
    return parser.kind == "jsonl" or lines.where(odd_quotes | line.contains('\\"')).isEmpty()


def _by_split(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Cuts the batches wherever the file or the split changes."""
    for batch in batches:
        files, splits = batch[FILE].dictionary_encode().indices.to_numpy(), batch[SPLIT].to_numpy()
        cuts = [0, *np.flatnonzero((np.diff(files) != 0) | (np.diff(splits) != 0)) + 1, len(batch)]
        yield from (batch.slice(start, end - start) for start, end in itertools.pairwise(cuts) if end > start)
