"""Finds a delimited file's separator and header from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from switchingflow.io import records

DELIMITERS = ",\t;|"
LINES_TO_READ = 200


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    skipped_lines: int  # titles, comments and the header
    names: tuple[str, ...]
    has_header: bool


def folded(name: str) -> str:
    """What is left of a column name without case, and with spaces and hyphens as underscores."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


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
    tables = {
        mark: list(records.records(lines, min(len(lines), LINES_TO_READ), mark, None))
        for mark in delimiter or (hint.group(1) if hint else DELIMITERS)
    }
    for mark, rows in tables.items():
        for fields, end in rows:
            names = (
                [fields[0].lstrip("# "), *fields[1:]]
                if folded(fields[0].lstrip("# ")) in map(folded, wanted)
                else fields
            )
            if set(map(folded, wanted)) <= set(map(folded, names)) and not all(name.isdigit() for name in wanted):
                return Dialect(mark, end, distinct(names), True)

    def usual_width(mark: str) -> tuple[int, int]:
        """How many rows have the commonest width above one, and that width."""
        widths = Counter(len(fields) for fields, _ in tables[mark] if len(fields) > 1 and any(fields))
        return max(((n, width) for width, n in widths.items()), default=(0, 1))

    mark = max(tables, key=usual_width)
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
