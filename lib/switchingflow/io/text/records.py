"""Lines to records. A stray quote costs at most its own row."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator

MOST_LINES_IN_RECORD = 1000
STAND_IN = "\x1f"  # for a separator of several characters, which the csv module does not take
csv.field_size_limit(2**30)


def _quoted(text: str, delimiter: str, escape: str | None = None) -> list[str] | None:
    reader = csv.reader([text], delimiter=delimiter, strict=True, skipinitialspace=delimiter != " ", escapechar=escape)
    try:
        return next(reader)
    except csv.Error:
        return None


def _loosely_quoted(line: str, delimiter: str) -> list[str]:
    """Takes quotes inside a quoted field as text, and allows spaces after the closing one."""
    mark = re.escape(delimiter)
    fields = re.findall(rf'(?:^|{mark})(?: *"((?:[^"]|"[^"{mark}]*")*)" *(?={mark}|$)|([^{mark}]*))', " " + line)
    return [inner.replace('""', '"') or (plain if i else plain[1:]) for i, (inner, plain) in enumerate(fields)]


def split(line: str, delimiter: str, width: int | None = None) -> list[str]:
    """Returns the fields of one line, by the first reading of its quotes that gives the expected number."""
    literal = line.split(delimiter)
    if delimiter == " " and (width is None or len(literal) != width or '"' in line):
        # Spaces that align columns count as one, unless each of them makes the expected number.
        exact = _quoted(line, " ")
        if exact and len(exact) == width:
            return exact
        return next(csv.reader([line.strip(" ")], delimiter=" ", skipinitialspace=True)) or [""]
    if '"' not in line:
        return literal
    standard = _quoted(line, delimiter)
    if standard and width in (None, len(standard)):
        return standard
    candidates = [_quoted(line, delimiter, "\\") if '\\"' in line else None, _loosely_quoted(line, delimiter), literal]
    return next((fields for fields in candidates if fields and width in (None, len(fields))), standard or literal)


def _spanning(lines: list[str], start: int, delimiter: str, width: int | None) -> tuple[list[str], int] | None:
    """Returns the record that opens a quote on line `start` and closes it on a later one, and the line after it."""
    for escape in (None, "\\") if '\\"' in lines[start] else (None,):
        reader = csv.reader(
            (lines[i] + "\n" for i in range(start, min(start + MOST_LINES_IN_RECORD, len(lines)))),
            delimiter=delimiter,
            strict=True,
            skipinitialspace=delimiter != " ",
            escapechar=escape,
        )
        try:
            fields = next(reader)
        except csv.Error:
            continue
        end = start + reader.line_num
        # Lines that are whole rows by themselves are rows with stray quotes, not one long field.
        alone = (_loosely_quoted(line, delimiter) for line in lines[start:end] if line)
        rows_already = width != 1 and all(len(row) == width and row[0] for row in alone)
        if end > start + 1 and width in (None, len(fields)) and not rows_already:
            return fields, end
    return None


def records(lines: list[str], stop: int, delimiter: str, width: int | None) -> Iterator[tuple[list[str], int]]:
    """Yields each record that starts before line `stop`, with the number of the line after it."""
    if len(delimiter) > 1:
        for fields, end in records([line.replace(delimiter, STAND_IN) for line in lines], stop, STAND_IN, width):
            yield [field.replace(STAND_IN, delimiter) for field in fields], end
        return
    at = 0
    while at < stop:
        line = lines[at]
        open_quote = '"' in line and _quoted(line, delimiter) is None
        fields, at = (open_quote and _spanning(lines, at, delimiter, width)) or (split(line, delimiter, width), at + 1)
        yield fields, at
