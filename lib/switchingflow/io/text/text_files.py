"""Text files to columns. Spark runs the same parser on its executors."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, TypeVar

import numpy as np
import pyarrow as pa

from switchingflow.errors import UserError
from switchingflow.io.files import compression
from switchingflow.io.files.listing import File, Listing, named
from switchingflow.io.tables.columns import FILE, PROBLEM, RAW, ROW, SPLIT
from switchingflow.io.text import documents, log_lines, server_logs, tables, xes
from switchingflow.io.text.decoding import LineDecoder
from switchingflow.io.text.plans import LateFacts, Plan, plans_of
from switchingflow.options import ReadSettings

# A document is parsed by one task, and JSON is held in memory whole.
DOCUMENT_BYTES = {"json": 256 * 2**20, "xes": 2048 * 2**20}
DOCUMENT_REMEDY = "split it, or save it as JSON Lines, CSV or Parquet"
JSON_FORMATS = ("jsonl", "xes")
RUN_LINES = 20_000
Rows = TypeVar("Rows")


class Parser:
    """One file's lines, or one split's, to columns. A line of JSON stays whole, under RAW."""

    def __init__(self, plans: dict[str, Plan], kind: str, action: str, separator: str | None) -> None:
        self.plans, self.kind, self.action, self.separator = plans, kind, action, separator
        spelling: dict[str, str] = {}
        for name in itertools.chain(*(plan.dialect.names for plan in plans.values() if plan.dialect)):
            spelling.setdefault(name.casefold(), name)
        self.names = [*(["user", "action"] if kind == "seq" else spelling.values()), PROBLEM, RAW]
        self.schema = pa.schema(dict.fromkeys(self.names, pa.string()) | dict.fromkeys((FILE, SPLIT, ROW), pa.int64()))

    def split(
        self, path: str, start: int, runs: Iterable[list[bytes]], tell: Callable[[LateFacts], None]
    ) -> Iterator[tables.Columns]:
        plan = self.plans[path]
        decoder = LineDecoder(plan.encoding)
        text = decoder.lines(b"\n".join(run) + b"\n" for run in runs)
        if plan.dialect and plan.dialect.style == "fields":
            parsed = server_logs.by_fields(text, plan.dialect, lambda name: tell(LateFacts({}, {path: {name}})))
        elif plan.dialect and plan.dialect.style == "access":
            parsed = server_logs.accesses(text, plan.dialect)
        elif plan.dialect and plan.dialect.style in log_lines.STYLES:
            parsed = log_lines.parsed(text, plan.dialect, lambda name: tell(LateFacts({}, {path: {name}})))
        elif plan.dialect:
            parsed = tables.delimited(text, plan.dialect, from_start=start == 0)
        elif self.kind == "seq":
            parsed = tables.sequences(text, plan.action_names, plan.user_prefix, self.separator)
        elif plan.document:
            whole = "\n".join(itertools.chain.from_iterable(text))
            parsed = tables.raw_lines(_runs(documents.json_lines(whole, self.action, path)))
        else:
            parsed = tables.raw_lines(text)
        yield from self._placed(parsed, plan, start)
        if decoder.has_failed:
            tell(LateFacts({path: decoder.sample}, {}))

    def file(self, path: str, file: BinaryIO, tell: Callable[[LateFacts], None]) -> Iterator[tables.Columns]:
        plan = self.plans[path]
        if plan.document:
            compression.check_size(file, path, DOCUMENT_BYTES[plan.document], DOCUMENT_REMEDY)
        with compression.unpacked(file, path) as stream:
            if plan.document == "xes":
                yield from self._placed(tables.raw_lines(_runs(map(json.dumps, xes.events(stream, path)))), plan, 0)
            else:
                yield from self.split(path, 0, compression.byte_lines(stream), tell)

    def _placed(self, parsed: Iterable[tables.Columns], plan: Plan, start: int) -> Iterator[tables.Columns]:
        n_done = 0
        for columns in parsed:
            n, found = len(next(iter(columns.values()))), {name.casefold(): each for name, each in columns.items()}
            out = {name: found.get(name.casefold(), pa.nulls(n, pa.string())) for name in self.names}
            yield out | {FILE: np.full(n, plan.number), SPLIT: np.full(n, start), ROW: np.arange(n) + n_done}
            n_done += n


def _runs(lines: Iterator[str]) -> Iterator[list[str]]:
    return iter(lambda: list(itertools.islice(lines, RUN_LINES)), [])


def read_files(
    listing: Listing, kind: str, settings: ReadSettings, parse: Callable[[Parser, list[File]], tuple[Rows, LateFacts]]
) -> Rows | None:
    """`parse` is an engine's way to run the parser over files. None if there is no header and no event."""

    def run(plans: dict[str, Plan]) -> tuple[Rows, LateFacts]:
        files = [file for file in listing.files if file.path in plans]
        for file in files:
            if (document := plans[file.path].document) and file.size > DOCUMENT_BYTES[document]:
                raise UserError(
                    f"{file.location} holds more than {DOCUMENT_BYTES[document] / 2**20:,.0f} MB, the limit for its "
                    f"format; {DOCUMENT_REMEDY}"
                )
        return parse(Parser(plans, kind, listing.wanted[-1], settings.separator), files)

    if not (plans := plans_of(listing, kind, settings, LateFacts({}, {}))):
        return None
    in_gmt = [path for path, plan in plans.items() if plan.dialect and plan.dialect.is_gmt]
    if 0 < len(in_gmt) < len(plans) and settings.time_zone != "UTC":
        raise UserError(
            f"the times of {named(in_gmt)} are in GMT, as in any W3C log, and those of the other files in "
            f"{settings.time_zone}; read one kind at a time"
        )
    listing.gmt_columns = {"date", "time"} if in_gmt else set()
    rows, late = run(plans)
    if any(late) and (again := plans_of(listing, kind, settings, late)) != plans:
        plans = again
        rows, late = run(plans)
    guessed = {path: plan.encoding for path, plan in plans.items() if plan.is_guessed}
    for encoding in sorted(set(guessed.values())):
        paths = named(sorted(path for path in guessed if guessed[path] == encoding))
        listing.warnings.append(
            f"text in {paths} is not UTF-8 and was read as {encoding}; if that is wrong, name it with --encoding"
        )
    if late.undecodable:
        listing.warnings.append(
            f"some bytes of {named(sorted(late.undecodable))} do not fit its encoding, and were kept as escapes "
            "such as \\xe9; if the file is in another, name that with --encoding"
        )
    return rows
