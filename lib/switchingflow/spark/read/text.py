"""Text files: their lines reach the executors as bytes, and `switchingflow.io` parses them there."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
from pyspark import Accumulator, AccumulatorParam, StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.errors import UserError, user_message
from switchingflow.io import compression, documents, tables, xes
from switchingflow.io.decoding import FALLBACK, LineDecoder
from switchingflow.io.locations import plain_path_of
from switchingflow.io.tables import PROBLEM, RAW
from switchingflow.options import ReadSettings
from switchingflow.spark.columns import FILE, PREFIX, ROW, SPLIT, column
from switchingflow.spark.read import whole_files
from switchingflow.spark.read.json_rows import from_json
from switchingflow.spark.read.listing import File, named
from switchingflow.spark.read.merging import merged
from switchingflow.spark.read.plans import Plan, plans_of
from switchingflow.spark.read.scans import Scanner

SPLITTABLE_BYTES = 128 * 2**20
DOCUMENT_BYTES = {"json": 256 * 2**20, "xes": 2048 * 2**20}
DOCUMENT_REMEDY = "split it, or save it as JSON Lines, CSV or Parquet"
RUN_LINES = 20_000
LINE = PREFIX + "line"


class _Samples(AccumulatorParam):
    """By path, some text that was not UTF-8."""

    def zero(self, value: dict[str, bytes]) -> dict[str, bytes]:
        return {}

    def addInPlace(self, left: dict[str, bytes], right: dict[str, bytes]) -> dict[str, bytes]:
        left.update({path: max(text, left.get(path, b"")) for path, text in right.items()})
        return left


class _Parser:
    """Runs on the executors: one file's lines, or one split's, to columns."""

    def __init__(
        self, plans: dict[str, Plan], kind: str, action: str, separator: str | None, met: Accumulator[Any]
    ) -> None:
        self.plans, self.kind, self.action, self.separator, self.met = plans, kind, action, separator, met
        spelling: dict[str, str] = {}
        for name in itertools.chain(*(plan.dialect.names for plan in plans.values() if plan.dialect)):
            spelling.setdefault(name.casefold(), name)
        self.names = [*(["user", "action"] if kind == "seq" else spelling.values()), PROBLEM, RAW]

    @property
    def fields(self) -> list[T.StructField]:
        text = [T.StructField(name, T.StringType()) for name in self.names]
        return text + [T.StructField(name, T.LongType()) for name in (FILE, SPLIT, ROW)]

    def split(self, path: str, start: int, runs: Iterable[list[bytes]]) -> Iterator[dict[str, pa.Array]]:
        plan = self.plans[path]
        decoder = LineDecoder(plan.encoding, path)
        text = decoder.lines(b"\n".join(run) + b"\n" for run in runs)
        if plan.dialect:
            parsed = tables.delimited(text, plan.dialect, from_start=start == 0)
        elif self.kind == "seq":
            parsed = tables.sequences(text, plan.action_names, plan.user_prefix, self.separator)
        elif plan.document:
            whole = "\n".join(itertools.chain.from_iterable(text))
            parsed = tables.raw_lines(_runs(documents.json_lines(whole, self.action, path)))
        else:
            parsed = tables.raw_lines(text)
        yield from self._placed(parsed, plan, start)
        if decoder.foreign:
            self.met.add({path: decoder.foreign})

    def file(self, path: str, file: BinaryIO) -> Iterator[dict[str, pa.Array]]:
        plan = self.plans[path]
        if plan.document:
            compression.check_size(file, path, DOCUMENT_BYTES[plan.document], DOCUMENT_REMEDY)
        with compression.unpacked(file, path) as stream:
            if plan.document == "xes":
                yield from self._placed(tables.raw_lines(_runs(map(json.dumps, xes.events(stream, path)))), plan, 0)
            else:
                yield from self.split(path, 0, compression.byte_lines(stream))

    def _placed(self, parsed: Iterable[tables.Columns], plan: Plan, start: int) -> Iterator[dict[str, pa.Array]]:
        n_done = 0
        for columns in parsed:
            n, found = len(next(iter(columns.values()))), {name.casefold(): each for name, each in columns.items()}
            out = {name: found.get(name.casefold(), pa.nulls(n, pa.string())) for name in self.names}
            yield out | {FILE: np.full(n, plan.number), SPLIT: np.full(n, start), ROW: np.arange(n) + n_done}
            n_done += n


def _runs(lines: Iterator[str]) -> Iterator[list[str]]:
    return iter(lambda: list(itertools.islice(lines, RUN_LINES)), [])


def read_text(scanner: Scanner, kind: str, settings: ReadSettings) -> DataFrame | None:
    """None if there is no header and no event."""
    plans = plans_of(scanner, kind, settings, {})
    if not plans:
        return None
    frame, n_rows, met = _parsed(scanner, plans, kind, settings)
    if met and (again := plans_of(scanner, kind, settings, met)) != plans:  # a file's head was plain ASCII
        frame.unpersist()
        plans = again
        frame, n_rows, met = _parsed(scanner, plans, kind, settings)
    taken = dict.fromkeys(met, FALLBACK) | {path: str(plan.encoding) for path, plan in plans.items() if plan.is_guessed}
    for encoding in sorted(set(taken.values())):
        paths = named(sorted(path for path in taken if taken[path] == encoding))
        scanner.warnings.append(
            f"text in {paths} is not UTF-8 and was read as {encoding}; if that is wrong, name it with --encoding"
        )
    return frame if kind not in ("jsonl", "xes") else from_json(frame) if n_rows else None


def _parsed(
    scanner: Scanner, plans: dict[str, Plan], kind: str, settings: ReadSettings
) -> tuple[DataFrame, int, dict[str, bytes]]:
    met = scanner.spark.sparkContext.accumulator(dict[str, bytes](), _Samples())
    parser = _Parser(plans, kind, scanner.wanted[-1], settings.separator, met)
    files = [file for file in scanner.listing.files if file.path in plans]
    for file in files:
        if (document := plans[file.path].document) and file.size > DOCUMENT_BYTES[document]:
            raise UserError(
                f"{file.location} holds more than {DOCUMENT_BYTES[document] / 2**20:,.0f} MB, the limit for its "
                f"format; {DOCUMENT_REMEDY}"
            )
    groups = scanner.by_layout([file for file in files if plans[file.path].by_spark])
    parts = [_scanned(scanner, group, parser) for group in groups]
    if whole := [file for file in files if not plans[file.path].by_spark]:
        parts.append(whole_files.parsed(scanner, whole, parser.file, T.StructType(parser.fields)))
    frame = merged(parts, settings.time_zone).persist(StorageLevel.DISK_ONLY)
    try:
        return frame, frame.count(), met.value
    except Exception as error:
        frame.unpersist()
        if message := user_message(error):
            raise UserError(message) from None
        raise


def _scanned(scanner: Scanner, files: list[File], parser: _Parser) -> DataFrame:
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
            for columns in parser.split(plain_path_of(uri), start, content):
                n = len(columns[ROW])
                yield pa.record_batch(columns | {each.name: pa.repeat(first[each.name][0], n) for each in folders})

    fields = [*parser.fields, *(T.StructField(each.name, each.dataType) for each in folders)]
    return raw.mapInArrow(parse, T.StructType(fields))


def _is_splittable(lines: DataFrame, files: list[File], parser: _Parser) -> bool:
    """Whether large files can be parsed in parts: no line may depend on the one before."""
    if parser.kind == "seq" or max(file.size for file in files) < SPLITTABLE_BYTES:
        return False
    if any(plan.encoding and len(",".encode(plan.encoding)) > 1 for plan in parser.plans.values()):
        return False
    line = column(lines.columns[0])
    odd_quotes = (F.octet_length(line) - F.octet_length(F.replace(line, F.lit('"')))) % 2 == 1
    return parser.kind == "jsonl" or lines.where(odd_quotes | line.contains('\\"')).isEmpty()


def _by_split(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The batches, cut wherever the file or the split changes."""
    for batch in batches:
        files, splits = batch[FILE].dictionary_encode().indices.to_numpy(), batch[SPLIT].to_numpy()
        cuts = [0, *np.flatnonzero((np.diff(files) != 0) | (np.diff(splits) != 0)) + 1, len(batch)]
        yield from (batch.slice(start, end - start) for start, end in itertools.pairwise(cuts) if end > start)
