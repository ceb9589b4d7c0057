"""Servers' logs: those that name their columns in a #Fields line (W3C, Zeek), and the common and combined formats."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.columns import PROBLEM, RAW
from switchingflow.io.tables.texts import mask_of
from switchingflow.io.text import records
from switchingflow.io.text.dialect import LINES_TO_READ, Dialect, distinct

FIELDS = re.compile(r"\ufeff?#\s?fields(?::\s*|\t)(\S.*?)\s*", re.IGNORECASE)
W3C_FIELDS = re.compile(r"\ufeff?#\s?fields:.*\btime\b", re.IGNORECASE)  # Zeek's line has no colon
LOCAL_TIMES = re.compile(r"#Time Format:\s*Local", re.IGNORECASE)  # as Windows Firewall declares
UNSET = ("", "-", "(empty)")
QUOTED = r'(?:[^"\\]|\\.)*'
ACCESS = (
    r"^(?:(?P<server>[^ ,]+) )??(?P<host>[^ ,]+(?:, [^ ,]+)*) (?P<ident>[^ .:]+) (?P<user>\S+|\S[^\[]*?) "
    r"\[(?P<time>\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d(?:\.\d+)? (?P<zone>[+-]\d{4}))\] "
    rf'"(?P<request>{QUOTED})" (?P<status>\d+|-) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referrer>{QUOTED})" "(?P<user_agent>{QUOTED})")?(?: +(?P<rest>.*))?$'
)
REQUEST = r"^(?P<method>[A-Z-]+) (?P<path>[^? ]+)(?:\?(?P<query>\S*))?(?: (?P<protocol>\S+))?$"
# The first ten stand where splitting a line at its spaces puts them.
ACCESS_NAMES = (
    *("host", "ident", "user", "time", "zone", "request", "status", "bytes", "referrer", "user_agent"),
    *("method", "path", "query", "protocol", "server", "rest"),
)
Columns = dict[str, pa.Array]


def _names(line: str) -> tuple[str, ...] | None:
    found = FIELDS.fullmatch(line)
    return distinct(found[1].split("\t") if "\t" in found[1] else re.split("[ ,]+", found[1])) if found else None


def sniff(lines: list[str], wanted: list[str], delimiter: str | None) -> Dialect | None:
    """Returns None for a file of another kind. Columns that are asked for by number are named by number."""
    head = [line for line in lines[:LINES_TO_READ] if line.strip()]
    is_numbered = all(name.isdigit() for name in wanted)
    directives = list(itertools.takewhile(lambda line: line.startswith("#"), head))
    if (header := next(filter(_names, directives), None)) and not is_numbered:
        row = next(iter(head[len(directives) :]), "")
        mark = "\t" if "\t" in header + row else "," if "," in header else " "
        is_gmt = bool(W3C_FIELDS.match(header)) and not any(map(LOCAL_TIMES.match, directives))
        return Dialect(delimiter or mark, 0, _names(header) or (), True, "fields", is_gmt=is_gmt)
    if not delimiter and 2 * sum(bool(re.match(ACCESS, line)) for line in head) > len(head):
        return Dialect(
            " ", 0, distinct([""] * len(ACCESS_NAMES)) if is_numbered else ACCESS_NAMES, not is_numbered, "access"
        )
    return None


def by_fields(runs: Iterable[list[str]], dialect: Dialect, tell: Callable[[str], None]) -> Iterator[Columns]:
    """Each row goes by the #Fields line above it. `tell` is told of a column that the dialect lacks."""
    names, known = dialect.names, set(map(str.casefold, dialect.names))
    for lines in runs:
        for is_directive, group in itertools.groupby(
            filter(str.strip, lines), lambda line: line.lstrip("\ufeff")[:1] == "#"
        ):
            if not is_directive:
                yield _rows(list(group), names, dialect.delimiter)
                continue
            for names in filter(None, map(_names, group)):
                for name in names:
                    if name.casefold() not in known:
                        tell(name)


def _rows(lines: list[str], names: tuple[str, ...], mark: str) -> Columns:
    width, rows = len(names), []
    for line in lines:
        # Between tabs, a quote is text.
        fields = line.split(mark) if mark == "\t" else records.split(line, mark, width)
        problem = f"more than {width} fields" if "".join(fields[width:]).strip() else None
        cells = [None if field in UNSET else field for field in fields[:width]] + [None] * (width - len(fields))
        rows.append((*cells, problem, problem and line))
    return {name: pa.array(values, pa.string()) for name, values in zip((*names, PROBLEM, RAW), zip(*rows))}


def accesses(runs: Iterable[list[str]], dialect: Dialect) -> Iterator[Columns]:
    unset = pa.array(["", "-"] if dialect.has_header else [""])
    for run in runs:
        lines = pa.array([line.rstrip() for line in run if line.strip()], pa.string())
        found = pc.extract_regex(lines, ACCESS)
        parts = dict(zip(re.findall(r"<(\w+)>", ACCESS), found.flatten()))
        parts |= dict(zip(re.findall(r"<(\w+)>", REQUEST), pc.extract_regex(parts["request"], REQUEST).flatten()))
        # Probes send requests that are no HTTP, and those are events too.
        parts["path"] = pc.coalesce(parts["path"], parts["request"])
        columns = [pc.if_else(pc.is_in(parts[name], unset), None, parts[name]) for name in ACCESS_NAMES]
        is_broken = mask_of(found.is_null())
        problems = [pc.if_else(is_broken, text, None) for text in ("not a line of an access log", lines)]
        yield dict(zip((*dialect.names, PROBLEM, RAW), columns + problems))
