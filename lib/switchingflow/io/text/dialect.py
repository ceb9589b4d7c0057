"""Finds a delimited file's separator and header from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from switchingflow.io.text import records

DELIMITERS = ",\t;|"
LAST_RESORTS = ("::", " ")  # these also occur inside the fields of other files
LINES_TO_READ = 200


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    skipped_lines: int  # titles, comments and the header
    names: tuple[str, ...]
    has_header: bool
    style: str | None = None  # "fields" or "access", for the files of `server_logs`, or one of `log_lines.STYLES`
    is_gmt: bool = False  # its `date` and `time` are, by its format's specification


def folded(name: str) -> str:
    """What is left of a column name without case, and with spaces and hyphens as underscores."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def holds(names: Iterable[str], wanted: str) -> bool:
    """Whether a column has that name, or the start of that dotted path."""
    return any(f"{folded(wanted)}.".startswith(f"{folded(name)}.") for name in names)


def distinct(names: list[str]) -> tuple[str, ...]:
    """Blank names become _c<number>, and repeated ones gain their number."""
    seen: dict[str, str] = {}
    for i, name in enumerate(names):
        name = name.strip() or f"_c{i}"
        while name.casefold() in seen:
            name = f"{name}_{i}"
        seen[name.casefold()] = name
    return tuple(seen.values())


def sniff(lines: list[str], wanted: list[str], delimiter: str | None) -> Dialect | None:
    """The header is the first row that holds the wanted names; numbers ask for none. None if the file is blank."""
    hint = re.fullmatch(r"sep=(.)", lines[0]) if lines else None
    marks = [delimiter] if delimiter else [hint.group(1)] if hint else [*DELIMITERS, *LAST_RESORTS]
    head = lines[: LINES_TO_READ + records.MOST_LINES_IN_RECORD]
    tables = {mark: list(records.records(head, min(len(head), LINES_TO_READ), mark, None)) for mark in marks}

    def usual_width(mark: str) -> tuple[int, int]:
        """How many rows have the commonest width above one, and that width."""
        widths = Counter(len(fields) for fields, _ in tables[mark] if len(fields) > 1 and any(fields))
        return max(((n, width) for width, n in widths.items()), default=(0, 1))

    mark = max(tables, key=lambda mark: (0, 0) if mark == " " else usual_width(mark))
    if " " in tables and usual_width(" ")[0] > 2 * usual_width(mark)[0]:
        mark = " "
    for other, rows in tables.items() if not all(name.isdigit() for name in wanted) else ():
        for fields, end in rows if other != " " or mark == " " else ():
            bare = re.sub(r"^[# ]+(Fields: *$)?", "", fields[0])
            names = [bare, *fields[1:]] if folded(bare) in map(folded, wanted) else fields
            names = fields[1:] if other == " " and fields[0] and not bare else names
            if all(holds(names, name) for name in wanted):
                return Dialect(other, end, distinct(names), True)

    width, start = usual_width(mark)[1], 0
    for fields, end in tables[mark]:
        is_title = (
            (hint and not start) or fields[0].startswith("#") or sum(map(bool, map(str.strip, fields))) < min(width, 2)
        )
        if not is_title:
            if all(name.isdigit() for name in wanted):
                return Dialect(mark, start, distinct([""] * width), False)
            return Dialect(mark, end, distinct(fields), True)
        start = end
    return None
