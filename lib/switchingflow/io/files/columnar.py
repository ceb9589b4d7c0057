"""Parquet and ORC files, in the types that Spark reads them as."""

from __future__ import annotations

import json
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from switchingflow.errors import UserError, first_cause
from switchingflow.io.files import orc_zones
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.frames import plain
from switchingflow.io.tables.merging import INSTANT, is_nanoseconds
from switchingflow.io.tables.texts import Values, whole
from switchingflow.io.times import instants

# Spark's Parquet reader gives each the next wider type.
UNSIGNED = {pa.uint8(): pa.int16(), pa.uint16(): pa.int32()}


def with_leaves(table: pa.Table, function: Callable[[str, Values], Values]) -> pa.Table:
    """The function gets the path and the values of each column, and of each member of a struct."""

    def rebuilt(name: str, values: Values) -> Values:
        if not pa.types.is_struct(values.type) or not values.type.num_fields:
            return function(name, values)
        names, struct = [each.name for each in values.type], whole(values)
        members = [whole(rebuilt(f"{name}.{each}", member)) for each, member in zip(names, struct.flatten())]
        return pa.StructArray.from_arrays(members, names, mask=struct.is_null())

    return pa.table(list(map(rebuilt, table.column_names, table.columns)), names=table.column_names)


def read_file(file: Location, kind: str, with_rows: bool = True) -> pa.Table:
    """Only Parquet's times in nanoseconds keep a type that Spark lacks."""
    try:
        return (_parquet if kind == "parquet" else _orc)(file, with_rows)
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"cannot read {file} as {kind}: {first_cause(error)}") from None


def _parquet(location: Location, with_rows: bool) -> pa.Table:
    with pyarrow.parquet.ParquetFile(pa.OSFile(location.plain_path), coerce_int96_timestamp_unit="us") as file:
        table = file.read(use_threads=False) if with_rows else file.schema_arrow.empty_table()
        metadata = file.metadata.metadata or {}
        old_instants = {each.path for each in file.schema if each.physical_type == "INT96"}
    # Spark stores an interval as an integer, and its type beside it.
    written = json.loads(metadata.get(b"org.apache.spark.sql.parquet.row.metadata", '{"fields": []}'))["fields"]
    intervals = {each["name"] for each in written if str(each["type"]).startswith("interval ")}

    def as_spark(name: str, values: Values) -> Values:
        kind = values.type
        if name in old_instants:
            return values.cast(INSTANT)
        if name in intervals and kind == pa.int64():
            return values.cast(pa.duration("us"))
        if is_nanoseconds(kind):
            return values.cast(pa.timestamp("ns", kind.tz and "UTC"))
        if pa.types.is_duration(kind):
            return values.cast(pa.int64())
        return values.cast(UNSIGNED[kind]) if kind in UNSIGNED else plain(values)

    return with_leaves(table, as_spark)


def _orc(location: Location, with_rows: bool) -> pa.Table:
    import pyarrow.orc

    with location.open() as stream:
        file = pyarrow.orc.ORCFile(stream)
        table = file.read() if with_rows else file.schema.empty_table()
        # Spark stores an instant as its own zone's clock shows it, and a time with no zone as an integer.
        is_by_spark = b"org.apache.spark.version" in file.metadata
        zone = orc_zones.writer_zone(stream, file) if is_by_spark and "timestamp" in str(table.schema.types) else None
    naive = {each.name for each in table.schema if b"timestamp_ntz" in (each.metadata or {}).values()}

    def as_spark(name: str, values: Values) -> Values:
        if name in naive:
            return values.cast(pa.timestamp("us"))
        if zone and pa.types.is_timestamp(values.type):
            return instants.instants_of(values, zone).cast(INSTANT)
        return plain(values)

    return with_leaves(table, as_spark)


def in_microseconds(table: pa.Table) -> pa.Table:
    """A column with digits below a microsecond stays as it is, so that none is lost."""

    def coarser(_: str, values: Values) -> Values:
        if is_nanoseconds(values.type) and not pc.any(pc.not_equal(pc.nanosecond(values), 0)).as_py():
            return plain(values)
        return values

    return with_leaves(table, coarser)


def nanoseconds_as_integers(table: pa.Table) -> tuple[pa.Table, set[str]]:
    """Also returns the names of the columns among them that have no zone."""
    zoneless: set[str] = set()

    def as_integers(name: str, values: Values) -> Values:
        if not is_nanoseconds(values.type):
            return values
        zoneless.update([] if values.type.tz else [name])
        return values.cast(pa.int64())

    return with_leaves(table, as_integers), zoneless
