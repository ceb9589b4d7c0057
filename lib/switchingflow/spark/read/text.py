"""Text files: Spark delivers their bytes, and `switchingflow.text` parses them on the executors."""

from __future__ import annotations

import itertools
import posixpath
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.errors import UserError
from switchingflow.io import dialect, tables
from switchingflow.io.decoding import FALLBACK, LineDecoder, encoding_of
from switchingflow.io.tables import PROBLEM, RAW
from switchingflow.options import ReadSettings
from switchingflow.spark.columns import FILE, PREFIX, ROW, SPLIT, column
from switchingflow.spark.runtime import internals
from switchingflow.spark.runtime.storage import Location, plain_path_of

HEAD_BYTES = 256 * 1024
SPLITTABLE_BYTES = 128 * 2**20
LINE = PREFIX + "line"


class Plan(NamedTuple):
    """How to parse one file."""

    number: int
    encoding: str | None
    dialect: dialect.Dialect | None
    action_names: list[str]
    user_prefix: str


def read_text(
    lines: DataFrame,
    files: list[tuple[Location, int]],
    kind: str,
    wanted: list[str],
    settings: ReadSettings,
    warnings: list[str],
) -> DataFrame | None:
    """`lines` is Spark's text source over the files. None if every file is blank."""
    delimiter = settings.delimiter.replace("\\t", "\t") if settings.delimiter else None
    plans = _plans(files, kind, wanted, settings.encoding, delimiter or ("\t" if settings.format == "tsv" else None))
    if not plans:
        return None
    headers = (plan.dialect.names for plan in plans.values() if plan.dialect)
    spelling: dict[str, str] = {}
    for name in itertools.chain(*headers):
        spelling.setdefault(name.casefold(), name)
    names = {"seq": ["user", "action"], "jsonl": []}.get(kind, list(spelling.values()))
    # Folder names such as day=2026-01-01 are columns too, unless the files have their own.
    folders = [field for field in lines.schema.fields[1:] if field.name.casefold() not in map(str.casefold, names)]
    raw = lines.select(
        column(lines.columns[0]).cast("binary").alias(LINE),
        F.col("_metadata.file_path").alias(FILE),
        F.col("_metadata.file_block_start").alias(SPLIT),
        F.monotonically_increasing_id().alias(ROW),
        *(column(field.name) for field in folders),
    )
    if _is_splittable(lines, files, kind, plans):
        raw = raw.sortWithinPartitions(FILE, SPLIT, ROW)
    else:
        n_tasks = min(len(plans), 4 * lines.sparkSession.sparkContext.defaultParallelism)
        raw = (
            raw.repartition(n_tasks, FILE)
            .sortWithinPartitions(FILE, SPLIT, ROW)
            .withColumn(SPLIT, F.lit(0).cast("long"))
        )
    fell_back = lines.sparkSession.sparkContext.accumulator(0)

    def parse(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for (uri, split), runs in itertools.groupby(
            _by_split(batches), lambda run: (run[FILE][0].as_py(), run[SPLIT][0].as_py())
        ):
            plan = plans.get(plain_path_of(uri))
            if plan is None:
                continue
            first, decoder, n_done = next(runs), LineDecoder(plan.encoding, plain_path_of(uri)), 0
            text = decoder.lines(b"\n".join(run[LINE].to_pylist()) + b"\n" for run in itertools.chain([first], runs))
            if plan.dialect:
                parsed = tables.delimited(text, plan.dialect, from_start=split == 0)
            else:
                parsed = (
                    tables.sequences(text, plan.action_names, plan.user_prefix, delimiter)
                    if kind == "seq"
                    else tables.raw_lines(text)
                )
            for columns in parsed:
                n, found = (
                    len(next(iter(columns.values()))),
                    {name.casefold(): values for name, values in columns.items()},
                )
                out = {name: found.get(name.casefold(), pa.nulls(n, pa.string())) for name in (*names, PROBLEM, RAW)}
                out |= {field.name: pa.repeat(first[field.name][0], n) for field in folders}
                yield pa.record_batch(
                    out | {FILE: np.full(n, plan.number), SPLIT: np.full(n, split), ROW: np.arange(n) + n_done}
                )
                n_done += n
            fell_back.add(decoder.fell_back)

    fields = [T.StructField(name, T.StringType()) for name in (*names, PROBLEM, RAW)]
    fields += [T.StructField(field.name, field.dataType) for field in folders]
    fields += [T.StructField(name, T.LongType()) for name in (FILE, SPLIT, ROW)]
    frame = raw.mapInArrow(parse, T.StructType(fields)).persist(StorageLevel.DISK_ONLY)
    n_rows = frame.count()
    if fell_back.value:
        warnings.append(
            f"some bytes are not UTF-8 and were read as {FALLBACK}; if that is wrong, name the encoding with --encoding"
        )
    return frame if kind != "jsonl" else _from_json(frame) if n_rows else None


def _plans(
    files: list[tuple[Location, int]], kind: str, wanted: list[str], given: str | None, delimiter: str | None
) -> dict[str, Plan]:
    plans = {}
    root = posixpath.commonpath([file.plain_path for file, _ in files])
    for number, (file, _) in enumerate(files):
        head = file.head(HEAD_BYTES)
        encoding = encoding_of(head, given)
        if len(head) == HEAD_BYTES and b"\n" in head:
            head = head[: head.rindex(b"\n") + 1]
        lines = list(itertools.chain(*LineDecoder(encoding, str(file)).lines([head])))
        if any("\0" in line for line in lines[:20]):
            raise UserError(
                f"{file} is not a text file, Parquet or ORC; export it as one of those, or name its --format"
            )
        found = dialect.sniff(lines, wanted, delimiter) if kind in ("csv", "tsv") else None
        if found and found.has_header and len(files) > 1:
            for name in wanted:
                if dialect.folded(name) not in map(dialect.folded, found.names) and f"/{name}=" not in file.plain_path:
                    raise UserError(f"{file} has no column {name!r}; found: {', '.join(found.names)}")
        if found or (kind not in ("csv", "tsv") and any(map(str.strip, lines))):
            prefix = posixpath.relpath(file.plain_path, root) + ":" if len(files) > 1 else ""
            plans[file.plain_path] = Plan(
                number, encoding, found, tables.action_names(lines) if kind == "seq" else [], prefix
            )
    return plans


def _is_splittable(lines: DataFrame, files: list[tuple[Location, int]], kind: str, plans: dict[str, Plan]) -> bool:
    """Whether large files can be parsed in parts: no line may depend on the one before."""
    if kind == "seq" or max(size for _, size in files) < SPLITTABLE_BYTES:
        return False
    if any(plan.encoding and len(",".encode(plan.encoding)) > 1 for plan in plans.values()):
        return False
    line = column(lines.columns[0])
    odd_quotes = (F.octet_length(line) - F.octet_length(F.replace(line, F.lit('"')))) % 2 == 1
    return kind == "jsonl" or lines.where(odd_quotes | line.contains('\\"')).isEmpty()


def _by_split(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The batches, cut wherever the file or the split changes."""
    for batch in batches:
        files, splits = batch[FILE].dictionary_encode().indices.to_numpy(), batch[SPLIT].to_numpy()
        cuts = [0, *np.flatnonzero((np.diff(files) != 0) | (np.diff(splits) != 0)) + 1, len(batch)]
        yield from (batch.slice(start, end - start) for start, end in itertools.pairwise(cuts) if end > start)


def _from_json(lines: DataFrame) -> DataFrame:
    inferred = internals.json_schema(lines.select(RAW), PROBLEM)
    fields = [field for field in inferred.fields if field.name != PROBLEM]
    schema = T.StructType([*fields, T.StructField(PROBLEM, T.StringType())])
    record = F.from_json(RAW, schema, {"columnNameOfCorruptRecord": PROBLEM}).alias(LINE)
    parsed = lines.drop(PROBLEM, *(field.name for field in fields)).select("*", record)
    broken = F.col(LINE).isNull() | F.col(LINE)[PROBLEM].isNotNull()
    return parsed.select(
        *(
            F.col(LINE)[field.name].alias(name)
            for field, name in zip(fields, dialect.distinct([field.name for field in fields]))
        ),
        *(column(name) for name in parsed.columns if name not in (LINE, RAW)),
        F.when(broken, "not a JSON object").alias(PROBLEM),
        F.when(broken, F.col(RAW)).alias(RAW),
    )
