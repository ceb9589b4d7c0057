"""Runs of lines to Arrow columns, for delimited files, sequence files and JSON Lines."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from switchingflow.io.tables.columns import PROBLEM, RAW
from switchingflow.io.tables.texts import fits, whole
from switchingflow.io.text import records
from switchingflow.io.text.dialect import DELIMITERS, Dialect

Columns = dict[str, pa.Array]


def delimited(runs: Iterable[list[str]], dialect: Dialect, from_start: bool) -> Iterator[Columns]:
    """Blank rows are skipped. A row that does not fit has a PROBLEM, and its text under RAW."""
    pending: list[str] = []
    to_skip = dialect.skipped_lines if from_start else 0
    for lines in runs:
        pending += lines[to_skip:]
        to_skip = max(to_skip - len(lines), 0)
        # The last lines wait, since a quoted field may run on into the next run.
        if len(pending) > 2 * records.MOST_LINES_IN_RECORD:
            columns, used = _rows(pending, len(pending) - records.MOST_LINES_IN_RECORD, dialect)
            pending = pending[used:]
            yield columns
    if pending:
        yield _rows(pending, len(pending), dialect)[0]


def _rows(lines: list[str], stop: int, dialect: Dialect) -> tuple[Columns, int]:
    width, mark = len(dialect.names), dialect.delimiter
    plain = _plain_rows(pa.array(lines[:stop], pa.string()), dialect)
    if plain:
        return plain, stop
    rows, start, end = [], 0, 0
    for fields, end in records.records(lines, stop, mark, width):
        if "".join(fields).strip(" \t\x1a"):
            problem = None
            if "".join(fields[width:]).strip():
                problem = f"more than {width} fields"
            elif dialect.has_header and tuple(field.strip("\ufeff ") for field in fields) == dialect.names:
                problem = "repeats the header"
            cells = [field or None for field in fields[:width]] + [None] * (width - len(fields))
            rows.append((*cells, problem, problem and "\n".join(lines[start:end])))
        start = end
    columns = zip(*rows) if rows else [()] * (width + 2)
    return {name: pa.array(values, pa.string()) for name, values in zip((*dialect.names, PROBLEM, RAW), columns)}, end


def _plain_rows(lines: pa.Array, dialect: Dialect) -> Columns | None:
    """The fast path, for lines that need no thought: no blank row, no header, the right width, no odd quotes."""
    has_quotes = pc.any(pc.match_substring(lines, '"')).as_py()
    columns = (_quoted_cells if has_quotes else _bare_cells)(lines, dialect.delimiter, len(dialect.names))
    if not columns or pc.any(pc.is_in(pc.utf8_trim(columns[0], "\ufeff \t"), pa.array(["", dialect.names[0]]))).as_py():
        return None
    return {name: pc.if_else(pc.equal(column, ""), None, column) for name, column in zip(dialect.names, columns)}


def _bare_cells(lines: pa.Array, mark: str, width: int) -> list[pa.Array] | None:
    fields = pc.split_pattern(lines, mark)
    if (fields.value_lengths().to_numpy() != width).any():
        return None
    cells = fields.flatten()
    return [cells.take(np.arange(i, len(cells), width)) for i in range(width)]


def _quoted_cells(lines: pa.Array, mark: str, width: int) -> list[pa.Array] | None:
    """By Arrow's parser, if every line is a whole row as RFC 4180 has it, where all parsers agree."""
    cell = f'(?:"(?:[^"]|"")*"|[^"{mark} ][^"{mark}]*|)'
    if len(mark) > 1 or mark not in DELIMITERS or not fits(lines, f"^{cell}(?:[{mark}]{cell})*$").all():
        return None
    content = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer()
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=content.size + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=mark),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:  # a row of another width
        return None
    return list(map(whole, table.columns))


def action_names(head: list[str]) -> list[str]:
    """The UCI form names its numbered actions between two % lines; other sequence files name none."""
    lines = [line.strip() for line in head if line.strip()]
    names_follow = len(lines) > 2 and lines[0][0] == lines[2][0] == "%" != lines[1][0]
    return lines[1].split() if names_follow and not any(name.isdigit() for name in lines[1].split()) else []


def sequences(runs: Iterable[list[str]], names: list[str], prefix: str, delimiter: str | None) -> Iterator[Columns]:
    """One user a line, numbered from 1."""
    numbers = pa.array([str(i + 1) for i in range(len(names))], pa.string())
    to_skip, n_users = bool(names), 0
    for run in runs:
        lines = [line for line in map(str.strip, run) if line and line[0] not in "%#"]
        lines, to_skip = lines[to_skip:], to_skip and not lines
        text = pa.array(lines, pa.string())
        split = pc.split_pattern(text, delimiter) if delimiter else pc.utf8_split_whitespace(text)
        users = pa.array(np.repeat(np.arange(len(lines)) + n_users + 1, split.value_lengths().to_numpy())).cast(
            pa.string()
        )
        actions = split.flatten()
        n_users += len(lines)
        named = pc.coalesce(pa.array(names, pa.string()).take(pc.index_in(actions, numbers)), actions)
        yield {"user": pc.binary_join_element_wise(prefix, users, ""), "action": named}


def raw_lines(runs: Iterable[list[str]]) -> Iterator[Columns]:
    for lines in runs:
        yield {RAW: pa.array([line for line in lines if line.strip()], pa.string())}
