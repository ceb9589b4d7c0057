"""Parquet and ORC files, also where their types or folders differ."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import BinaryIO
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.engines.spark.columns import arrow_schema, leaves, with_leaves
from switchingflow.engines.spark.read import instants, whole_files
from switchingflow.engines.spark.read.footers import Footer, footer_of
from switchingflow.engines.spark.read.merging import merged
from switchingflow.engines.spark.read.order import in_file_order
from switchingflow.engines.spark.read.scans import Scanner
from switchingflow.engines.spark.runtime import internals
from switchingflow.engines.spark.tables import with_column
from switchingflow.errors import UserError
from switchingflow.io.files import columnar
from switchingflow.io.files.formats import is_hidden
from switchingflow.io.files.listing import File
from switchingflow.io.tables.columns import FILE, ROW, SPLIT
from switchingflow.io.tables.fields import holders
from switchingflow.io.tables.frames import spark_type
from switchingflow.io.tables.merging import iso_text
from switchingflow.io.tables.texts import Values

NANOS_AS_INTEGERS = "spark.sql.legacy.parquet.nanosAsLong"
FOOTER_THREADS = 16
URI_SAFE = "/:@&=+$,;!*'()"


@dataclass
class Part:
    """Files that one scan reads."""

    frame: DataFrame
    nanoseconds: dict[str, bool] = field(default_factory=dict)  # times held as integers, and whether each has a zone


def read_columnar(scanner: Scanner, kind: str) -> tuple[DataFrame, set[str]]:
    """Returns the rows, and the columns that hold naive timestamps as nanoseconds."""
    scanner.spark.conf.set(NANOS_AS_INTEGERS, "true")  # read when the scan runs, so it must stay set
    parts = [_as_timestamps(part) for part in _parts(scanner, kind)]
    # Nanoseconds stay integers only if every part has them so; text loses no digit either.
    kept = {
        name: zoned
        for name, zoned in parts[0].nanoseconds.items()
        if all(each.nanoseconds.get(name) == zoned for each in parts)
    }
    frame = merged([_as_text(part, part.nanoseconds.keys() - kept.keys()) for part in parts], scanner.zone)
    return frame, {name for name, zoned in kept.items() if not zoned}


def _parts(scanner: Scanner, kind: str) -> list[Part]:
    files = scanner.listing.files
    if (
        kind == "parquet"
        and len(scanner.listing.by_layout(files)) == 1
        and not any(is_hidden(file.name) for file in files)
    ):
        # Spark merges schemas on the executors, which spares the driver every footer but these.
        ends = {footer_of(file.location, kind) for file in (files[0], files[-1])}
        if len(ends) == 1 and not any(each.nanoseconds or each.is_newer for each in ends):
            with contextlib.suppress(UserError):
                return [
                    Part(
                        in_file_order(scanner.load(scanner.spark.read.format(kind).option("mergeSchema", True), files))
                    )
                ]
    with ThreadPoolExecutor(FOOTER_THREADS) as pool:
        footers = list(pool.map(lambda file: footer_of(file.location, kind), files))
    alike: dict[tuple[Footer, bool], list[File]] = {}
    for file, footer in zip(files, footers):
        alike.setdefault((footer, is_hidden(file.name)), []).append(file)
    groups = [(footer, group) for (footer, _), same in alike.items() for group in scanner.listing.by_layout(same)]
    return [_part(scanner, group, kind, footer, len(groups) == 1) for footer, group in groups]


def _part(scanner: Scanner, files: list[File], kind: str, footer: Footer, is_alone: bool) -> Part:
    zone = internals.jvm(scanner.spark).java.time.ZoneId.systemDefault()
    # Spark passes ORC's naive timestamps through the machine's zone, where some do not exist.
    has_gaps = kind == "orc" and "timestamp" in footer.schema and not zone.getRules().isFixedOffset()
    part = None
    if not (footer.is_newer or is_hidden(files[0].name) or (has_gaps and files[0].location.is_local)):
        with contextlib.suppress(UserError):  # a type that this Spark lacks
            part = Part(in_file_order(scanner.load(scanner.spark.read.format(kind), files), is_alone))
    if part is None:
        part = _through_arrow(scanner, files, kind)
    elif kind == "parquet":
        part.nanoseconds = dict(footer.nanoseconds)
    else:
        stamps = [leaf for leaf in leaves(part.frame) if leaf.name in footer.naive]
        naive = {leaf.name: instants.to_local(F.unix_micros(leaf.value), zone.getId()) for leaf in stamps}
        part.frame = with_leaves(part.frame, naive)
    if footer.writer_zone:
        part = _as_timestamps(part)
        stamps = [
            leaf for leaf in leaves(part.frame) if leaf.name in footer.naive and leaf.name not in part.nanoseconds
        ]
        values = {leaf.name: F.timestamp_micros(instants.from_local(leaf.value, footer.writer_zone)) for leaf in stamps}
        part.frame = with_leaves(part.frame, values)
    return part


def _batches(file: BinaryIO, kind: str) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    if kind == "parquet":
        parquet = pyarrow.parquet.ParquetFile(file, coerce_int96_timestamp_unit="us")
        return parquet.schema_arrow, parquet.iter_batches()
    orc = pyarrow.orc.ORCFile(file)
    return orc.schema, map(orc.read_stripe, range(orc.nstripes))


def _through_arrow(scanner: Scanner, files: list[File], kind: str) -> Part:
    first = files[0].location
    try:
        with first.open() as file:
            found = _batches(file, kind)[0]
        nanoseconds = {
            each.name: bool(each.type.tz)
            for each in found
            if pa.types.is_timestamp(each.type) and each.type.unit == "ns"
        }
        types = {each.name: pa.int64() if each.name in nanoseconds else spark_type(each.type) for each in found}
        schema = from_arrow_schema(pa.schema(types | {FILE: pa.string(), SPLIT: pa.int64(), ROW: pa.int64()}), True)
    except (pa.ArrowException, OSError, TypeError) as error:
        raise UserError(f"cannot read {first} as {kind}: {error}") from None

    def parse(path: str, file: BinaryIO) -> Iterator[dict[str, pa.Array]]:
        n_done = 0
        for batch in _batches(file, kind)[1]:
            n = len(batch)
            columns = {name: batch[name].cast(target, safe=False) for name, target in types.items()}
            places = {FILE: pa.repeat(quote(path, URI_SAFE), n), SPLIT: pa.repeat(0, n), ROW: np.arange(n) + n_done}
            yield columns | places
            n_done += n

    return Part(whole_files.parsed(scanner, files, parse, schema), nanoseconds)


def _as_timestamps(part: Part) -> Part:
    """A column with digits below a microsecond stays an integer, so that none is lost."""
    found = [leaf for leaf in leaves(part.frame) if leaf.name in part.nanoseconds] if part.nanoseconds else []
    if not found:
        return Part(part.frame)
    finer = part.frame.agg(*(F.bool_or(leaf.value % 1000 != 0) for leaf in found)).collect()[0]
    values = {
        leaf.name: (F.timestamp_micros if part.nanoseconds[leaf.name] else instants.naive)(
            instants.whole_micros(leaf.value)
        )
        for leaf, is_finer in zip(found, finer)
        if not is_finer
    }
    left = {leaf.name: part.nanoseconds[leaf.name] for leaf in found if leaf.name not in values}
    return Part(with_leaves(part.frame, values), left)


def _as_text(part: Part, names: set[str]) -> DataFrame:
    kinds = {name: pa.timestamp("ns", "UTC" if part.nanoseconds[name] else None) for name in names}

    def as_text(name: str, values: Values) -> Values:
        return iso_text(values.cast(kinds[name])) if name in kinds else values

    def converted(frame: DataFrame, name: str) -> DataFrame:
        return with_column(frame, name, [name], lambda table: columnar.with_leaves(table.select([name]), as_text)[name])

    return functools.reduce(converted, holders(arrow_schema(part.frame), list(names)), part.frame)
