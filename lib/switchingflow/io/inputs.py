"""From a path to rows in file order. What is read is decided here, and each engine fetches it in its own way."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import pyarrow as pa

from switchingflow.io.conditions.pruning import needed_files
from switchingflow.io.files import snapshots
from switchingflow.io.files.listing import File, Listing, listing_of
from switchingflow.io.files.locations import Location
from switchingflow.options import ReadSettings

Rows = TypeVar("Rows")  # an Arrow table or a DataFrame


@dataclass(frozen=True)
class Origin:
    """What is known of an input besides its rows."""

    kind: str = "table"
    locations: list[Location] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    naive_nanoseconds: set[str] = field(default_factory=set)  # integer columns that are times with no zone
    gmt_columns: set[str] = field(default_factory=set)  # whose times are in GMT, whatever --time-zone says


class Fetcher(ABC, Generic[Rows]):
    """An engine's ways to get rows, each with its place in file order."""

    def __init__(self, settings: ReadSettings, needed: Sequence[str] = ()) -> None:
        """Files whose folders meet none of the `needed` conditions may be left out."""
        self.settings, self.needed = settings, needed

    @abstractmethod
    def location(self, path: str) -> Location: ...

    @abstractmethod
    def table(self, name: str) -> tuple[Rows, Origin]:
        """Reads an input that is no file, and so may be a catalog's table."""

    @abstractmethod
    def snapshot(self, root: Location, kind: str, warnings: list[str]) -> Rows:
        """Reads the current rows of a Delta, Iceberg or Hudi folder."""

    @abstractmethod
    def columnar(self, listing: Listing, kind: str, needed: Callable[[], list[File]]) -> tuple[Rows, set[str]]:
        """Reads Parquet or ORC with the columns of every file. Also names those that are `naive_nanoseconds`."""

    @abstractmethod
    def sheets(self, tables: list[pa.Table]) -> Rows: ...

    @abstractmethod
    def text(self, listing: Listing, kind: str) -> Rows | None: ...

    def fetch(self, path: str, wanted: list[str], only: Collection[str] | None = None) -> tuple[Rows | None, Origin]:
        """There are no rows if there is nothing to read, not even a header.

        `wanted` names the user and action columns: they identify a header, and must stay text in folder names.
        With `only`, the files at other paths are left out.
        """
        if self.settings.format == "table" or not (roots := list((given := self.location(path)).matches())):
            return self.table(path)
        if kind := snapshots.format_of_root(roots):
            warnings: list[str] = []
            return self.snapshot(roots[0], kind, warnings), Origin(kind, roots, warnings)

        listing, kind = listing_of(given, roots, wanted, self.settings.file_format)
        if only is not None:
            listing.files = [file for file in listing.files if file.path in only]
            kind = kind if listing.files else "empty"
        needed = functools.partial(needed_files, listing, kind, self.settings, self.needed)
        rows, nanoseconds = None, set[str]()
        if kind in ("parquet", "orc"):
            rows, nanoseconds = self.columnar(listing, kind, needed)
        elif kind == "xlsx":
            from switchingflow.io.text import workbooks  # only the driver needs its library

            rows = self.sheets(tables) if (tables := workbooks.listed_tables(listing)) else None
        elif kind != "empty":
            listing.files = needed()
            rows = self.text(listing, kind)
        listing.report_skipped(path, rows is not None or (kind != "empty" and not listing.files))
        return rows, Origin(kind, roots, listing.warnings, nanoseconds, listing.gmt_columns)
