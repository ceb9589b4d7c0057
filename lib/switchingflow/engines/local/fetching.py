"""From a path to a table in file order, whatever the format."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

import numpy as np
import pyarrow as pa

from switchingflow.errors import NeedsSpark, UserError
from switchingflow.io.conditions.pruning import may_match
from switchingflow.io.files import columnar, snapshots
from switchingflow.io.files.formats import is_table
from switchingflow.io.files.listing import File, Listing
from switchingflow.io.files.locations import LocalLocation, Location
from switchingflow.io.files.partitions import folder_columns
from switchingflow.io.inputs import Fetcher
from switchingflow.io.tables.columns import FILE, RAW, ROW, SPLIT
from switchingflow.io.tables.frames import spark_type
from switchingflow.io.tables.merging import merged
from switchingflow.io.text import json_rows, text_files
from switchingflow.io.text.plans import LateFacts
from switchingflow.options import ReadSettings


class LocalFetcher(Fetcher[pa.Table]):
    """Each row has its FILE, and for text its PROBLEM and RAW."""

    def location(self, path: str) -> Location:
        return LocalLocation(path)

    def table(self, name: str) -> NoReturn:
        if self.settings.format == "table":
            raise NeedsSpark(f"{name} is a table of a catalog")
        if is_table(name, self.settings):
            raise NeedsSpark(f"{name} does not exist as a file, and may be a table of a catalog")
        raise UserError(f"{name} does not exist")

    def snapshot(self, root: Location, kind: str, warnings: list[str]) -> pa.Table:
        if kind != "delta":
            raise NeedsSpark(f"{root} is a table in {kind.title()} format")
        return _delta(root, self.settings, self.needed)

    def columnar(self, listing: Listing, kind: str, needed: Callable[[], list[File]]) -> tuple[pa.Table, set[str]]:
        return _columnar(listing, needed(), kind, self.settings.time_zone)

    def sheets(self, tables: list[pa.Table]) -> pa.Table:
        return merged(tables, "UTC").drop_columns([SPLIT, ROW])

    def text(self, listing: Listing, kind: str) -> pa.Table | None:
        return _text(listing, kind, self.settings)


def _numbered(table: pa.Table, number: int) -> pa.Table:
    return table.append_column(FILE, pa.array(np.full(len(table), number, np.int32)))


def _with_folders(
    listing: Listing, files: Sequence[File], tables: Sequence[pa.Table], zone: str, replace: bool
) -> Iterator[list[tuple[int, pa.Table]]]:
    """Groups the tables by their files' layout, each with its place. `replace` lets a folder overrule a column."""
    places = {file.path: place for place, file in enumerate(files)}
    for group in listing.by_layout(files):
        columns, found = folder_columns(listing, group, zone), []
        for i, file in enumerate(group):
            table = tables[places[file.path]]
            own = [name.casefold() for name in table.column_names]
            for key, values in columns.items():
                if key.casefold() not in own:
                    table = table.append_column(key, pa.repeat(values[i], len(table)))
                elif replace:
                    table = table.set_column(own.index(key.casefold()), key, pa.repeat(values[i], len(table)))
            found.append((places[file.path], table))
        yield found


def _in_file_order(groups: list[list[tuple[int, pa.Table]]], whole: pa.Table) -> pa.Table:
    """`whole` has the rows of these tables, one after another."""
    places, lengths = zip(*((place, len(table)) for group in groups for place, table in group))
    starts = np.cumsum([0, *lengths])
    return pa.concat_tables(whole.slice(starts[i], lengths[i]) for i in np.argsort(places))


def _columnar(listing: Listing, needed: list[File], kind: str, zone: str) -> tuple[pa.Table, set[str]]:
    """A file that is not needed adds only its columns, so that every day's output has the same."""
    paths, found = {file.path for file in needed}, {}
    for number, file in enumerate(listing.files):
        try:
            found[file] = _numbered(columnar.read_file(file.location, kind, file.path in paths), number)
        except UserError:
            if file.path in paths or not (paths or found):
                raise
    alike: dict[pa.Schema, list[tuple[int, pa.Table]]] = {}
    for group in _with_folders(listing, list(found), list(found.values()), zone, replace=True):
        for place, table in group:
            alike.setdefault(table.schema, []).append((place, table))
    groups = list(alike.values())
    parts = [columnar.in_microseconds(pa.concat_tables(table for _, table in group)) for group in groups]
    return columnar.nanoseconds_as_integers(_in_file_order(groups, merged(parts, zone)))


def _text(listing: Listing, kind: str, settings: ReadSettings) -> pa.Table | None:
    def parse(parser: text_files.Parser, files: list[File]) -> tuple[dict[File, pa.Table], LateFacts]:
        found, late = {}, LateFacts({}, {})
        for file in files:
            with file.location.open() as stream:
                parsed = parser.file(file.path, stream, late.add)
                batches = [pa.record_batch(columns, parser.schema) for columns in parsed]
            found[file] = pa.Table.from_batches(batches, parser.schema).drop_columns([SPLIT, ROW])
        return found, late

    found = text_files.read_files(listing, kind, settings, parse)
    if found is None:
        return None
    tables = list(found.values())
    if kind in text_files.JSON_FORMATS:
        if not any(map(len, tables)):
            return None
        tables = _from_json(tables, settings)
    groups = list(_with_folders(listing, list(found), tables, settings.time_zone, replace=False))
    parts = [pa.concat_tables(table for _, table in group) for group in groups]
    return _in_file_order(groups, merged(parts, settings.time_zone))


def _from_json(tables: list[pa.Table], settings: ReadSettings) -> list[pa.Table]:
    runs = [[lines for lines in table[RAW].chunks if len(lines)] for table in tables]
    flat = [lines for each in runs for lines in each]
    layout = json_rows.layout_of(
        lambda look: map(look, flat), lambda n: pa.chunked_array(flat)[:n].to_pylist(), settings
    )
    nothing = json_rows.schema_of(layout.kind).empty_table()
    parsed = (pa.concat_tables([nothing, *(json_rows.parsed(lines, layout) for lines in each)]) for each in runs)
    return [rows.append_column(FILE, table[FILE]) for rows, table in zip(parsed, tables)]


def _delta(root: Location, settings: ReadSettings, needed: Sequence[str]) -> pa.Table:
    snapshot = snapshots.delta_snapshot(root)
    schema = pa.schema({each.name: spark_type(each.type) for each in pa.schema(snapshot.schema.to_arrow())})
    tables = [_numbered(schema.empty_table(), 0)]
    is_needed = may_match(pa.table(snapshot.partitions), settings, needed) if snapshot.partitions else None
    for number, file in enumerate(snapshot.files):
        if is_needed is not None and not is_needed[number]:
            continue
        stored = columnar.read_file(file, "parquet")
        columns = {name.casefold(): stored[name] for name in stored.column_names}
        columns |= {key.casefold(): pa.repeat(each[number], len(stored)) for key, each in snapshot.partitions.items()}
        found = [
            columns.get(each.name.casefold(), pa.nulls(len(stored))).cast(each.type, safe=False) for each in schema
        ]
        tables.append(_numbered(pa.table(found, schema), number))
    return pa.concat_tables(tables)
