"""From a path or table name to rows in file order, whatever the format."""

from __future__ import annotations

import itertools
import os
import re
from dataclasses import dataclass, field

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from switchingflow.errors import UserError
from switchingflow.io.decoding import encoding_of
from switchingflow.io.dialect import folded
from switchingflow.options import ReadSettings
from switchingflow.spark.columns import FILE, ROW, SPLIT
from switchingflow.spark.read import nanoseconds
from switchingflow.spark.read.text import read_text
from switchingflow.spark.runtime import session
from switchingflow.spark.runtime.compat import file_metadata
from switchingflow.spark.runtime.storage import Location, plain_path_of

EXTENSIONS = {
    "parquet": "parquet",
    "orc": "orc",
    "csv": "csv",
    "tsv": "csv",
    "seq": "seq",
    "jsonl": "jsonl",
    "ndjson": "jsonl",
    "json": "jsonl",
}
FIRST_BYTES = {"PAR1": "parquet", "ORC": "orc", "{": "jsonl", "%": "seq"}


@dataclass(frozen=True)
class Source:
    frame: DataFrame | None  # with FILE, SPLIT and ROW; None if there is nothing to read, not even a header
    kind: str
    locations: list[Location] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def in_given_order(frame: DataFrame) -> DataFrame:
    return frame.withColumns({FILE: F.lit(0), SPLIT: F.lit(0), ROW: F.monotonically_increasing_id()})


def read_source(spark: SparkSession, path: str, settings: ReadSettings, wanted: list[str]) -> Source:
    """`wanted` names the columns that identify a text file's header, and that must stay text in folder names."""
    roots = [] if settings.format == "table" else Location(spark, path).matches()
    if not roots:
        return _table(spark, path, settings.format == "table")
    listed = sorted(((file, size) for root in roots for file, size in root.data_files()), key=lambda item: item[0].url)
    files = [(file, size) for file, size in listed if size]
    if not files:
        return Source(None, "empty", roots)
    kind = settings.format or _format_of([file for file, _ in files])

    spark.conf.set(nanoseconds.AS_INTEGERS, "true")  # read when the scan runs, so it must stay set
    columnar = kind in ("parquet", "orc")
    reader = (
        spark.read.format(kind).option("mergeSchema", True)
        if columnar
        else spark.read.format("text").option("lineSep", "\n")
    )
    base = (
        Location(spark, re.split(r"[*?\[{]", path)[0].rpartition("/")[0] or ".")
        if not Location(spark, path).exists()
        else roots[0]
    )
    folders = {
        part.partition("=")[0]
        for file, _ in files
        for part in file.parent.url.removeprefix(base.url).split("/")
        if "=" in part
    }
    reader = (
        reader.option("basePath", base.url)
        if folders and base.is_folder()
        else reader.option("recursiveFileLookup", True)
    )
    options = (
        {"spark.sql.sources.partitionColumnTypeInference.enabled": "false"}
        if set(map(folded, wanted)) & set(map(folded, folders))
        else {}
    )
    paths = [each.pattern for each in (roots if len(files) == len(listed) else [file for file, _ in files])]
    try:
        with session.configured(spark, options):
            frame = _load_columnar(reader, paths, [file for file, _ in files], kind) if columnar else reader.load(paths)
    except Exception as error:
        cause = next(
            (line for line in str(error).splitlines() if "[" in line or "Conflicting" in line),
            str(error).splitlines()[0],
        )
        raise UserError(f"cannot read {path} as {kind}: {cause.strip(': ')[:400]}") from None
    warnings: list[str] = []
    if not columnar:
        return Source(read_text(frame, files, kind, wanted, settings, warnings), kind, roots, warnings)
    frame = _in_file_order(frame)
    return Source(nanoseconds.restore_timestamps(frame, files[0][0]) if kind == "parquet" else frame, kind, roots)


def _load_columnar(reader: DataFrameReader, paths: list[str], files: list[Location], kind: str) -> DataFrame:
    try:
        return reader.load(paths)
    except Exception as error:
        if "CANNOT_MERGE" not in str(error):
            raise
    # A file with no rows often has no real types either.
    rows = files[0].spark.read.format(kind).schema(f"{ROW} int").option("recursiveFileLookup", True).load(paths)
    filled = {plain_path_of(uri) for (uri,) in rows.select("_metadata.file_path").distinct().collect()}
    return reader.load([file.pattern for file in files if file.plain_path in filled] or paths[:1])


def _in_file_order(frame: DataFrame) -> DataFrame:
    # Spark hands out splits by size, so a row's id says nothing of the order between them.
    metadata, paths = file_metadata(frame), sorted(frame.inputFiles())
    file = metadata["file_path"] if len(paths) > 1 else F.lit(0)
    if len(paths) > 1 and len({path.count("/") for path in paths}) == 1:
        # This is shuffled with every row, so it keeps only the part of the path that tells the files apart.
        shared = os.path.commonprefix(paths)
        width = max(len(os.path.commonprefix(pair)) for pair in itertools.pairwise(paths)) + 1 - len(shared)
        below = F.substring_index(file, "/", shared.count("/") - paths[0].count("/") - 1)
        file = F.substring(below, len(shared) - shared.rfind("/"), width) if "%" not in "".join(paths) else file
    return frame.withColumns({FILE: file, SPLIT: metadata["file_block_start"], ROW: F.monotonically_increasing_id()})


def _table(spark: SparkSession, name: str, asked_for: bool) -> Source:
    if not ((asked_for or re.fullmatch(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*){0,2}", name)) and _exists(spark, name)):
        raise UserError(f"there is no table {name}" if asked_for else f"{name} does not exist")
    frame = spark.table(name)
    files = frame.inputFiles()
    try:
        ordered = _in_file_order(frame) if files else in_given_order(frame)
    except AnalysisException:  # a view over files has no file metadata
        ordered = in_given_order(frame)
    return Source(ordered, "table", [Location(spark, file) for file in files[:1]])


def _exists(spark: SparkSession, name: str) -> bool:
    try:
        return spark.catalog.tableExists(name)
    except AnalysisException:
        return False


def _format_of(files: list[Location]) -> str:
    extensions = (re.sub(r"\.(gz|bz2|zst|deflate)$", "", file.name.lower()).rpartition(".")[2] for file in files)
    kinds = {EXTENSIONS[extension] for extension in extensions if extension in EXTENSIONS}
    if len(kinds) > 1:
        raise UserError(
            f"the input mixes {' and '.join(sorted(kinds))} files; pick one kind with a glob such as '*.{min(kinds)}'"
        )
    if kinds:
        return kinds.pop()
    head = files[0].head(400)
    text = head.decode(encoding_of(head, None) or "latin-1", "replace").lstrip("\ufeff \r\n")
    marks = (
        (mark, kind) for mark, kind in FIRST_BYTES.items() if text.startswith(mark) or head.startswith(mark.encode())
    )
    return next((kind for _, kind in marks), "csv")
