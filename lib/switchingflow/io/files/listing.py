"""The files under an input. Each one with content is read, or named in a message."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from switchingflow.errors import UserError
from switchingflow.io.files import sinks
from switchingflow.io.files.formats import BOOKKEEPING, format_by_content, format_by_name, is_hidden
from switchingflow.io.files.locations import Entry, Location
from switchingflow.io.files.snapshots import HIVE_FOLDER, TRANSACTIONAL, format_of_folder, part_of_table, table_format

# A table has seldom more levels of partitions.
LEVELS_ABOVE = 8


class File(NamedTuple):
    location: Location
    path: str  # without scheme and host
    size: int
    optional: bool = False  # hidden by its name, so it is read only if it is like the others

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def folders(self, base: str) -> tuple[str, dict[str, str]]:
        """Returns the KEY=VALUE folders that it lies in below `base`, and the path above them."""
        inside = self.path.startswith(base + "/")
        parts = self.path.removeprefix(base).split("/")[:-1] if inside else []
        while parts and "=" not in parts[-1]:
            parts.pop()
        named = list(itertools.takewhile(lambda part: "=" in part, reversed(parts)))[::-1]
        above = base + "/".join(parts[: len(parts) - len(named)])
        return above, dict(part.split("=", 1) for part in named)


@dataclass
class Listing:
    roots: list[Location]
    base: str  # only folders below this path are columns
    wanted: list[str]  # the user and action columns: they identify a header, and stay text in folder names
    warnings: list[str] = field(default_factory=list)
    files: list[File] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    gmt_columns: set[str] = field(default_factory=set)  # found when the text is read
    n_visible: int = 0  # the files that Spark would find by itself, empty ones too
    is_sink: bool = False  # Spark would then find other files by itself
    # For each folder that has been looked at, by its path: the table or streaming sink that it is, if any.
    _kinds: dict[str, str | None] = field(default_factory=dict)

    def walk(self, entry: Entry, is_named: bool = False) -> None:
        name = entry.path.rpartition("/")[2]
        if BOOKKEEPING.fullmatch(name) and not is_named:
            self.n_visible += not is_hidden(name)
        elif not entry.is_folder:
            self.n_visible += not is_hidden(name)
            optional = is_hidden(name) and not is_named
            if optional and not (name.startswith("_") and format_by_name(name)):
                self.skipped += [entry.path] if entry.size else []
            elif entry.size:
                self.files.append(File(entry.location, entry.path, entry.size, optional))
        elif is_hidden(name) and not is_named:
            self.skipped += [entry.path + "/"] if any(_sizes(entry)) else []
        else:
            children = entry.location.entries()
            kind = self._kinds[entry.path] = "hive" if HIVE_FOLDER.fullmatch(name) else table_format(children)
            if kind == "hive":
                raise UserError(f"{entry.location} {TRANSACTIONAL}")
            if kind and kind != "sink":
                raise UserError(f"{entry.location} is a table in {kind.title()} format; give it as the input by itself")
            for child in children:
                self.walk(child)

    def _enclosing(self, folder: Location) -> tuple[Location, str] | None:
        """Returns the nearest table or sink that this folder is, or lies in."""
        for _ in range(LEVELS_ABOVE):
            path = folder.plain_path
            if path not in self._kinds:
                self._kinds[path] = format_of_folder(folder)
            if kind := self._kinds[path]:
                return folder, kind
            folder = folder.parent
        return None

    def keep_committed(self, is_columnar: bool) -> None:
        """Sets aside what a stream has not committed, and refuses a part of a table, also where a link leads to it."""
        found: dict[str, tuple[Location, str] | None] = {}
        logs: dict[str, set[str]] = {}
        kept, left = [], []
        for file in self.files:
            path = os.path.realpath(file.path) if file.location.is_local else file.path
            if (folder := path.rpartition("/")[0]) not in found:
                real = file.location if path == file.path else file.location.resolve("file:" + path)
                found[folder] = self._enclosing(real.parent)
            root, kind = found[folder] or (None, None)
            if root and kind == "sink":
                self.is_sink, inside = True, path.removeprefix(root.plain_path + "/")
                if root.plain_path not in logs:
                    logs[root.plain_path] = sinks.committed(root)
                if inside not in logs[root.plain_path]:
                    left.append(file.path)
                    continue
                logs[root.plain_path].remove(inside)
            elif root and kind and (is_columnar or kind == "hive"):
                raise part_of_table(root, kind)
            kept.append(file)
        self.files = kept
        if left:
            self.warnings.append(f"these were not read, since the stream has not committed them: {named(left)}")
        for sink in (each.plain_path for each in self.roots if logs.get(each.plain_path)):
            if gone := sorted(logs[sink]):
                self.warnings.append(f"the stream committed files to {sink} that are gone or empty: {named(gone)}")

    def by_layout(self, files: Sequence[File]) -> list[list[File]]:
        """Returns the files by their tree of KEY=VALUE folders."""
        groups: dict[object, list[File]] = {}
        for file in files:
            above, folders = file.folders(self.base)
            groups.setdefault((above, *folders) if folders else None, []).append(file)
        return list(groups.values())

    def report_skipped(self, path: str, has_read: bool) -> None:
        if self.skipped:
            cause = f"not read, since Spark takes such names for hidden: {named(self.skipped)}"
            if not has_read:
                raise UserError(f"{path} has only files that are {cause}; name one as the input, or rename them")
            self.warnings.append(f"these were {cause}")


def _sizes(folder: Entry) -> Iterator[int]:
    for entry in folder.location.entries():
        yield from _sizes(entry) if entry.is_folder else [entry.size]


def listing_of(given: Location, roots: list[Location], wanted: list[str], kind: str | None) -> tuple[Listing, str]:
    """`roots` are what `given` matches. Also gives the format, which is `kind` if that is named."""
    parts = given.plain_path.rstrip("/").split("/")
    is_glob = not given.exists()
    fixed = itertools.takewhile(lambda part: not (is_glob and set(part) & set("*?[{")), parts)
    listing = Listing(roots, "/".join(fixed), wanted)
    for root in roots:
        listing.walk(root.listed_at_once().entry(), is_named=not is_glob or parts[-1][0] in "_.")
    listing.files.sort(key=lambda file: file.path)
    kind = _settle_format(listing, kind)
    if is_glob or given.is_folder():  # a file that is named is read, whatever it belongs to
        listing.keep_committed(kind in ("parquet", "orc"))
    return listing, kind if listing.files else "empty"


def _settle_format(listing: Listing, given: str | None) -> str:
    """Also sets aside the hidden files of other formats, such as a _manifest.json beside Parquet."""
    if not listing.files:
        return "empty"
    files = [file for file in listing.files if not file.optional] or listing.files
    if given == "lines":  # a model's --line-pattern does not stop it from scoring a table
        found = format_by_content(files[0].location.head(400))
        given = found if found in ("parquet", "orc") else "csv"
    kinds = {kind for file in files if (kind := format_by_name(file.name))}
    if len(kinds) > 1 and not given:
        raise UserError(
            f"the input mixes {' and '.join(sorted(kinds))} files; pick one kind with a glob such as '*.{min(kinds)}'"
        )
    kind = given or (kinds.pop() if kinds else format_by_content(files[0].location.head(400)))
    if not given and files[0].name.lower().endswith(".xls"):  # many programs give tab-separated text this ending
        kind = kind if b"\0" in files[0].location.head(400) or len(files) > 1 else "csv"
    unlike = [
        file for file in listing.files if file.optional and format_by_name(file.name) != format_by_name(f".{kind}")
    ]
    listing.skipped += [file.path for file in unlike]
    listing.files = [file for file in listing.files if not any(file is other for other in unlike)]
    return kind


def named(paths: Sequence[str]) -> str:
    return ", ".join(paths[:5]) + (f" and {len(paths) - 5:,} more" if len(paths) > 5 else "")
