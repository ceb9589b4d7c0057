"""The files under an input. Each one with content is read, or named in a message."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from switchingflow.errors import UserError
from switchingflow.io.formats import BOOKKEEPING, format_by_name, is_hidden
from switchingflow.io.locations import Entry
from switchingflow.spark.read.snapshots import table_format
from switchingflow.spark.runtime.storage import HadoopLocation


class File(NamedTuple):
    location: HadoopLocation
    path: str  # without scheme and host
    size: int
    optional: bool = False  # hidden by its name, so it is read only if it is like the others

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def folders(self, base: str) -> tuple[str, dict[str, str]]:
        """The KEY=VALUE folders that it lies in below `base`, and the path above them."""
        inside = self.path.startswith(base + "/")
        parts = self.path.removeprefix(base).split("/")[:-1] if inside else []
        while parts and "=" not in parts[-1]:
            parts.pop()
        named = list(itertools.takewhile(lambda part: "=" in part, reversed(parts)))[::-1]
        above = base + "/".join(parts[: len(parts) - len(named)])
        return above, dict(part.split("=", 1) for part in named)


@dataclass
class Listing:
    roots: list[HadoopLocation]
    base: str  # only folders below this path are columns
    files: list[File] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    n_visible: int = 0  # the files that Spark would find by itself, empty ones too

    def walk(self, entry: Entry, is_named: bool = False) -> None:
        name = entry.path.rpartition("/")[2]
        if BOOKKEEPING.fullmatch(name) and not is_named:
            self.n_visible += not is_hidden(name)
        elif not entry.is_folder:
            self.n_visible += not is_hidden(name)
            optional = is_hidden(name) and not is_named
            if optional and not (name.startswith("_") and format_by_name(name)):
                self.skipped += [entry.path] * bool(entry.size)
            elif entry.size:
                self.files.append(File(entry.location, entry.path, entry.size, optional))
        elif is_hidden(name) and not is_named:
            self.skipped += [entry.path + "/"] * any(_sizes(entry))
        else:
            children = entry.location.entries()
            if kind := table_format(children):
                raise UserError(f"{entry.location} is a table in {kind.title()} format; give it as the input by itself")
            for child in children:
                self.walk(child)


def _sizes(folder: Entry) -> Iterator[int]:
    for entry in folder.location.entries():
        yield from _sizes(entry) if entry.is_folder else [entry.size]


def listing_of(given: HadoopLocation, roots: list[HadoopLocation]) -> Listing:
    """`roots` are what `given` matches."""
    parts = given.plain_path.rstrip("/").split("/")
    is_glob = not given.exists()
    fixed = itertools.takewhile(lambda part: not (is_glob and set(part) & set("*?[{")), parts)
    listing = Listing(roots, "/".join(fixed))
    for root in roots:
        listing.walk(root.entry(), is_named=not is_glob or parts[-1][0] in "_.")
    listing.files.sort(key=lambda file: file.path)
    return listing


def named(paths: Sequence[str]) -> str:
    return ", ".join(paths[:5]) + (f" and {len(paths) - 5:,} more" if len(paths) > 5 else "")
