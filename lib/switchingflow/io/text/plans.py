"""How to parse each text file, from its first bytes."""

from __future__ import annotations

import dataclasses
import itertools
import posixpath
from typing import NamedTuple

from switchingflow.errors import UserError
from switchingflow.io.files.listing import Listing
from switchingflow.io.text import dialect, documents, log_lines, server_logs, tables
from switchingflow.io.text.decoding import BOMS, LineDecoder, encoding_of, sample_of
from switchingflow.options import ReadSettings

HEAD_BYTES = 256 * 1024


class LateFacts(NamedTuple):
    """What a parse found beyond the heads of the files, by path. A second parse then takes it into account."""

    undecodable: dict[str, bytes]  # a sample of each file that was not all in its encoding
    columns: dict[str, set[str]]  # those that a later #Fields line added

    def add(self, other: LateFacts) -> None:
        self.undecodable.update(
            {path: max(text, self.undecodable.get(path, b"")) for path, text in other.undecodable.items()}
        )
        self.columns.update({path: names | self.columns.get(path, set()) for path, names in other.columns.items()})


class Plan(NamedTuple):
    number: int
    encoding: str
    is_guessed: bool  # whether the encoding is a code page that nobody named
    dialect: dialect.Dialect | None
    action_names: list[str]
    user_prefix: str
    document: str | None  # "json" or "xes", for a file that is turned into JSON Lines first


def plans_of(listing: Listing, kind: str, settings: ReadSettings, late: LateFacts) -> dict[str, Plan]:
    """Returns a plan by path, for each file that is not blank."""
    files, wanted = listing.files, listing.wanted
    delimiter = settings.separator or ("\t" if kind == "tsv" else None)
    root, plans = posixpath.commonpath([file.path for file in files] or ["/"]), {}
    for number, file in enumerate(files):
        head = file.location.head(HEAD_BYTES)
        is_whole = len(head) < HEAD_BYTES
        if not is_whole and b"\n" in head and kind != "jsonl":
            head = head[: head.rindex(b"\n") + 1]
        # XML names its own encoding.
        is_named = kind == "xes" or (settings.encoding and not head.startswith(BOMS))
        sample = late.undecodable.get(file.path) or sample_of(head)
        encoding = settings.encoding if settings.encoding and is_named else encoding_of(sample)
        lines = list(itertools.chain(*LineDecoder(encoding).lines([head])))
        if any("\0" in line for line in lines[:20]):
            raise UserError(
                f"{file.location} is in no format that can be read; export it as Parquet or CSV, or name its --format"
            )
        if is_whole and not any(line.strip(" \t\x1a") for line in lines):
            continue
        found = None
        if kind in ("csv", "tsv"):
            if settings.file_format == "lines" or not delimiter:
                found = log_lines.sniff(lines, wanted, settings.format, settings.line_pattern)
            found = found or server_logs.sniff(lines, wanted, delimiter) or dialect.sniff(lines, wanted, delimiter)
        if found and file.path in late.columns:
            found = dataclasses.replace(found, names=(*found.names, *sorted(late.columns[file.path])))
        if kind in ("csv", "tsv") and not found:
            if is_whole and not any(line.strip(' \x1a"' + dialect.DELIMITERS) for line in lines):
                continue
            raise UserError(f"{file.location} has no header or row in its first {dialect.LINES_TO_READ} lines")
        is_json = kind == "jsonl" and documents.is_document("\n".join(lines), is_whole, wanted[-1])
        document = "xes" if kind == "xes" else "json" if is_json else None
        plans[file.path] = Plan(
            number,
            encoding,
            not (is_named or encoding.startswith("utf")),
            found,
            tables.action_names(lines) if kind == "seq" else [],
            posixpath.relpath(file.path, root) + ":" if len(files) > 1 else "",
            document,
        )
    return _with_wanted_columns(listing, plans)


def _with_wanted_columns(listing: Listing, plans: dict[str, Plan]) -> dict[str, Plan]:
    """A file may not lack a column that the others have."""
    files = [file for file in listing.files if file.path in plans]
    for name in listing.wanted:
        headers = {file.path: found for file in files if (found := plans[file.path].dialect) and found.has_header}
        lacking = [
            file
            for file in files
            if file.path in headers
            and not dialect.holds([*headers[file.path].names, *file.folders(listing.base)[1]], name)
        ]
        for file in lacking if len(lacking) < len(headers) else ():
            if not file.optional:
                raise UserError(f"{file.location} has no column {name!r}; found: {', '.join(headers[file.path].names)}")
            listing.skipped.append(file.path)
            files.remove(file)
    return {file.path: plans[file.path] for file in files}
