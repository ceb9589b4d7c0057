"""Tables as the commands, the model folder and the report use them, whichever engine holds the rows."""

from __future__ import annotations

import functools
import uuid
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from switchingflow import limits
from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.fields import field, find_column, holders
from switchingflow.io.tables.ids import as_text

Order = Sequence[tuple[str, str]]  # columns, each "ascending" or "descending"
Part = Callable[[list[str] | None], pa.Table]  # gives these columns of some rows, or all of them
PART_ROWS = 250_000  # bounds the memory of a pass, and lets a search for one user pass over most of a table


class Table(ABC):
    @property
    @abstractmethod
    def columns(self) -> list[str]: ...

    @abstractmethod
    def write(self, folder: Location) -> None:
        """Writes Parquet files, into a folder that does not exist yet."""

    @abstractmethod
    def collect(self) -> pa.Table: ...

    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def counts_by(self, column: str) -> dict[Any, int]: ...

    @abstractmethod
    def first(self, n: int, order: Order = ()) -> pa.Table: ...

    @abstractmethod
    def rows_of(self, wanted: pa.Table, user_column: str = "user", exact: bool = True) -> pa.Table:
        """Fetches the rows of the `user`s in `wanted`, at its `position`s if it has any. `exact` is --exact-ids."""

    @abstractmethod
    def mapped(self, function: Callable[[pa.Table], pa.Table]) -> Table:
        """Returns what the function makes of each part of the rows."""

    @abstractmethod
    def where(self, column: str) -> Table:
        """Returns the rows in which this column is true."""

    @abstractmethod
    def select(self, columns: list[str]) -> Table: ...

    @abstractmethod
    def named(self, columns: list[str]) -> Table:
        """Gives the columns these names, in order."""


class ArrowTable(Table):
    """In this process, or read part by part as it is used. There is at least one part, and all have one schema."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts

    @classmethod
    def of(cls, *tables: pa.Table) -> ArrowTable:
        pieces = [table.slice(start, PART_ROWS) for table in tables for start in range(0, len(table), PART_ROWS)]
        return cls([functools.partial(_selected, piece) for piece in pieces or tables[:1]])

    def each(self, function: Callable[[Part], Any]) -> list[Any]:
        with ThreadPoolExecutor(limits.n_cores()) as pool:
            return list(pool.map(function, self.parts))

    def mapped(self, function: Callable[[pa.Table], pa.Table]) -> ArrowTable:
        def part(source: Part, columns: list[str] | None) -> pa.Table:
            return _selected(function(source(None)), columns)

        return ArrowTable([functools.partial(part, each) for each in self.parts])

    @functools.cached_property
    def blank(self) -> pa.Table:
        return self.parts[0](None).schema.empty_table()

    @property
    def columns(self) -> list[str]:
        return self.blank.column_names

    def write(self, folder: Location) -> None:
        numbers = {id(part): number for number, part in enumerate(self.parts)}
        job = uuid.uuid4().hex[:12]  # so that a reader never takes another job's file for this one
        folder.make_folder()
        self.each(lambda part: (folder / f"part-{numbers[id(part)]:05}-{job}.parquet").write(to_parquet(part(None))))
        (folder / "_SUCCESS").write(b"")

    def collect(self) -> pa.Table:
        return pa.concat_tables(self.each(lambda part: part(None)))

    def count(self) -> int:
        first = self.columns[:1]
        return sum(self.each(lambda part: len(part(first))))

    def counts_by(self, column: str) -> dict[Any, int]:
        def counted(part: Part) -> Counter[Any]:
            return Counter({each["values"]: each["counts"] for each in part([column])[0].value_counts().to_pylist()})

        return sum(self.each(counted), Counter())

    def first(self, n: int, order: Order = ()) -> pa.Table:
        def head(table: pa.Table) -> pa.Table:
            return table.take(pc.sort_indices(table, list(order))[:n]) if order else table.slice(0, n)

        return head(self.mapped(lambda part: head(part) if len(part) > n else part).collect())

    def rows_of(self, wanted: pa.Table, user_column: str = "user", exact: bool = True) -> pa.Table:
        name, users = find_column(self.blank, user_column, "user_col"), wanted["user"].unique()
        needed = holders(self.blank, [name])

        def places(table: pa.Table, numbers: pa.Array) -> pa.Array:
            return pc.add(pc.multiply(numbers, 2**32), table["position"])

        def found(part: Part) -> pa.Table:
            numbers = pc.index_in(as_text(field(part(needed), name), exact).cast(pa.string()), users)
            if numbers.null_count == len(numbers):
                return self.blank
            rows = part(None).filter(numbers.is_valid())
            if "position" not in wanted.column_names:
                return rows
            chosen = places(wanted, pc.index_in(wanted["user"], users)).combine_chunks()
            return rows.filter(pc.is_in(places(rows, numbers.drop_null()), chosen))

        return pa.concat_tables(self.each(found))

    def where(self, column: str) -> Table:
        return self.mapped(lambda table: table.filter(table[column]))

    def select(self, columns: list[str]) -> Table:
        return self.mapped(lambda table: table.select(columns))

    def named(self, columns: list[str]) -> Table:
        return self.mapped(lambda table: table.rename_columns(columns))


class ParquetTable(ArrowTable):
    """A folder that either engine wrote."""

    def __init__(self, folder: Location, names: Collection[str] | None = None) -> None:
        """`names` are those of its files, where they are known."""
        self.folder, self.names = folder, names  # nothing is opened yet, since Spark reads the folder by itself

    @functools.cached_property
    def files(self) -> list[Location]:
        names = self.names or [file.name for file, _ in self.folder.data_files()]
        if not (files := [self.folder / name for name in sorted(names)]):
            raise UserError(f"{self.folder} has no Parquet files; restore it from a copy, or run the job again")
        return files

    @functools.cached_property
    def blank(self) -> pa.Table:
        return _read(self.files[0], lambda each: each.schema_arrow.remove_metadata().empty_table())

    @functools.cached_property
    def parts(self) -> Sequence[Part]:  # type: ignore[override]
        groups = [(file, group) for file in self.files for group in range(_read(file, lambda it: it.num_row_groups))]
        return [functools.partial(self._row_group, *each) for each in groups] or ArrowTable.of(self.blank).parts

    @staticmethod
    def _row_group(file: Location, group: int, columns: list[str] | None) -> pa.Table:
        return _read(file, lambda each: each.read_row_group(group, columns, False)).replace_schema_metadata()


def _read(file: Location, part: Callable[[pq.ParquetFile], Any]) -> Any:
    try:
        with pa.OSFile(str(file)) if file.is_local else file.open() as stream:
            return part(pq.ParquetFile(stream, coerce_int96_timestamp_unit="us"))
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"cannot read {file} as parquet: {error}") from None


def _selected(table: pa.Table, columns: list[str] | None) -> pa.Table:
    return table if columns is None else table.select(columns)


def to_parquet(table: pa.Table) -> bytes:
    """Measured values and histories hardly repeat, so no time goes on trying a dictionary for them."""
    repeating = [each.name for each in table.schema if each.type not in (pa.float64(), pa.binary())]
    pq.write_table(table, sink := pa.BufferOutputStream(), use_dictionary=repeating)
    return sink.getvalue().to_pybytes()
