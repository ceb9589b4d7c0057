"""Logs with one event a line and no header: syslog, logfmt, and lines that a user's pattern describes."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.tables.columns import PROBLEM, RAW
from switchingflow.io.tables.texts import fits, mask_of
from switchingflow.io.text import patterns
from switchingflow.io.text.dialect import LINES_TO_READ, Dialect, holds

Columns = dict[str, pa.Array]
STYLES = ("syslog", "logfmt", "pattern")
# Past this many, lines that fit no pattern are no stack trace, and are rejected.
MOST_TRACE_LINES = 2000
# More keys than this are data, such as ids, and would each become a column.
MOST_KEYS = 1000
# Where a trace goes in a log that has no message.
TRACE = "trace"
MESSAGES = ("message", "msg")
# A line that starts with a time is an event, even if it cannot be read.
DATED = r"^(?:\S.{0,60})?\d\d:\d\d:\d\d|^\W?(?:\d{6}|\d{2,4}[-/.]\d\d[-/.]\d\d)"

_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)?"
_BSD = r"[A-Z][a-z]{2} [ \d]?\d(?: \d{4})? \d\d:\d\d:\d\d(?:\.\d+)?"
RFC_3164 = (
    rf"^(?:<(?P<priority>\d{{1,3}})>)?(?P<time>{_BSD}|{_ISO}) (?:(?P<host>\S*[^\s:]) +)?"
    r"(?:(?P<program>[^\s\[:]+(?: [^\s\[:]+){0,2}?)\[(?P<pid>\d+)\](?: \([^()]*\))?:? ?"
    r"|(?P<program>[^\s\[]*[^\s\[:]):(?: |$))?"
    r"(?P<message>.*)"
)
RFC_5424 = (
    rf"^(?:\d+ )?(?:<(?P<priority>\d{{1,3}})>)?1 (?P<time>{_ISO}|-) (?P<host>\S+) (?P<program>\S+) (?P<pid>\S+) "
    r'(?P<message_id>\S+) (?P<structured_data>-|(?:\[(?:[^\]"]|"(?:[^"\\]|\\.)*")*\])+)(?: \x{feff}?(?P<message>.*))?$'
)
SYSLOG_NAMES = ("time", "host", "program", "pid", "message", "facility", "severity", "message_id", "structured_data")
SEVERITIES = "emerg alert crit err warning notice info debug"
FACILITIES = "kern user mail daemon auth syslog lpr news uucp cron authpriv ftp ntp audit alert clock " + " ".join(
    f"local{n}" for n in range(8)
)
# Syslog gives each line of a program's trace a header of its own. rsyslog writes a tab as #011.
FRAME = r'^(?:#011|\s)+(?:at |\.\.\. \d+ |File ")|^Caused by: '

_KEY, _VALUE = r"[A-Za-z_@][\w.@/-]*", r'"(?:[^"\\]|\\.)*"|[^\s"]\S*|'
LOGFMT = rf"^{_KEY}=(?:{_VALUE})(?:\s+{_KEY}(?:=(?:{_VALUE}))?)*$"
_PAIR = re.compile(rf"({_KEY})(=?)({_VALUE})")


def sniff(lines: list[str], wanted: list[str], style: str | None, pattern: str | None) -> Dialect | None:
    """Returns None for a file of another kind. `style` is the format that the user named, if any."""
    if pattern and not style:
        patterns.check(pattern, "--line-pattern")
        if not (names := patterns.group_names(pattern)):
            raise UserError("--line-pattern needs a named group for each column, as in (?P<user>\\S+)")
        return Dialect(pattern, 0, _with_trace(names), False, "pattern")
    head = pa.array([line.rstrip() for line in lines if line[:1].strip()], pa.string())
    if style not in STYLES:
        first = head[:LINES_TO_READ]
        if not len(first) or style or all(name.isdigit() for name in wanted):
            return None
        syslog, logfmt = mask_of(_syslog(first)[1]["program"].is_valid()), fits(first, LOGFMT)
        is_header = all(holds(re.split(r"[\s,;|]+", first[0].as_py()), name) for name in wanted)
        fitting = max(syslog, logfmt, key=np.sum)
        # Lines that neither fit nor have a time may be traces, so they do not count against the format.
        if (is_header and not fitting[0]) or fitting.sum() <= max(
            (~fitting & fits(first, DATED)).sum(), len(first) / 10
        ):
            return None
        style = "syslog" if fitting is syslog else "logfmt"
    if style == "syslog":
        return Dialect(" ", 0, SYSLOG_NAMES, False, style)
    return Dialect(" ", 0, _with_trace(list(_logfmt(head)[1])), False, style)


def _with_trace(names: list[str]) -> tuple[str, ...]:
    return (*names, *([TRACE] if _trace_column(names) not in names else []))


def _trace_column(names: Iterable[str]) -> str:
    return next((name for name in names if name.casefold() in (*MESSAGES, TRACE)), TRACE)


def parsed(runs: Iterable[list[str]], dialect: Dialect, tell: Callable[[str], None]) -> Iterator[Columns]:
    """`tell` is told of a column that the dialect lacks. A pattern is its dialect's delimiter."""
    known, waiting = set(map(str.casefold, dialect.names)), list[str]()
    for run in runs:
        # The last event waits, since its trace may go on in the next run.
        lines = waiting + [line.rstrip() for line in run if line.strip()]
        if lines:
            columns, last = _events(lines, dialect)
            for name in columns.keys() - {PROBLEM, RAW}:
                if name.casefold() not in known:
                    tell(name)
            waiting = lines[last:]
            yield {name: values[:-1] for name, values in columns.items()}
    if waiting:
        yield _events(waiting, dialect)[0]


def _events(lines: list[str], dialect: Dialect) -> tuple[Columns, int]:
    """Returns a row for each event or unreadable line, and the line at which the last row starts."""
    texts = pa.array(lines, pa.string())
    if dialect.style == "pattern":
        matched, columns = patterns.groups(texts, f"^(?:{dialect.delimiter})")
        columns = {name: columns[name] for name in dialect.names if name in columns}
    else:
        matched, columns = (_syslog if dialect.style == "syslog" else _logfmt)(texts)
    is_read, places = mask_of(matched), np.arange(len(lines))
    follows, added = ~is_read, texts
    if follows.any():
        follows &= ~fits(texts, DATED)
    if dialect.style == "syslog":
        follows, added = follows | _is_frame(columns), pc.coalesce(columns["message"], texts)
    owners = np.maximum.accumulate(np.where(follows, 0, places))
    follows &= is_read[owners] & (places > owners) & (places - owners <= MOST_TRACE_LINES)
    starts = np.flatnonzero(~follows)
    if follows.any():
        name = _trace_column(dialect.names)
        own = columns.get(name, pa.nulls(len(lines), pa.string())).fill_null("")
        pieces = pa.ListArray.from_arrays(np.append(starts, len(lines)), pc.if_else(follows, added, own))
        joined = pc.ascii_ltrim(pc.binary_join(pieces, "\n"), "\n")
        columns = {each: values.take(starts) for each, values in columns.items()}
        columns[name] = pc.if_else(pc.equal(joined, ""), None, joined)
    problem = "does not match --line-pattern" if dialect.style == "pattern" else f"not a line of {dialect.style}"
    faults = [pc.if_else(~is_read[starts], text, None) for text in (problem, texts.take(starts))]
    return columns | dict(zip((PROBLEM, RAW), faults)), int(starts[-1])


def _syslog(lines: pa.Array) -> tuple[pa.Array, Columns]:
    matched, columns = patterns.groups(lines, RFC_3164)
    if not pc.all(matched).as_py():
        is_new, new = patterns.groups(lines, RFC_5424)
        new |= {name: pc.if_else(pc.equal(each, "-"), None, each) for name, each in new.items() if name != "message"}
        matched = pc.or_(matched, is_new)
        columns = {name: pc.coalesce(each, columns.get(name, each)) for name, each in new.items()}
    priority = columns["priority"].cast(pa.int32())
    priority = pc.if_else(pc.less(priority, 8 * len(FACILITIES.split())), priority, None)
    columns["facility"] = pa.array(FACILITIES.split()).take(pc.shift_right(priority, 3))
    columns["severity"] = pa.array(SEVERITIES.split()).take(pc.bit_wise_and(priority, 7))
    columns["message"] = pc.replace_substring(columns["message"], "#012", "\n")
    return matched, {name: columns.get(name, pa.nulls(len(lines), pa.string())) for name in SYSLOG_NAMES}


def _is_frame(columns: Columns) -> np.ndarray:
    """Says whether a line goes on with the trace of the process that wrote the line above."""
    is_frame = fits(columns["message"], FRAME)
    if is_frame.any():
        writers = pc.binary_join_element_wise(
            *(columns[each].fill_null("") for each in ("host", "program", "pid")), " "
        )
        is_frame = is_frame & np.append(False, mask_of(pc.equal(writers[1:], writers[:-1])))
    return is_frame


def _logfmt(lines: pa.Array) -> tuple[pa.Array, Columns]:
    matched, cells = pc.match_substring_regex(lines, LOGFMT), dict[str, list[str | None]]()
    spelling: dict[str, str] = {}
    for row, line in enumerate(pc.if_else(matched, lines, "").to_pylist()):
        for key, has_value, value in _PAIR.findall(line):
            if (name := spelling.setdefault(key.casefold(), key)) not in cells:
                if len(cells) == MOST_KEYS:
                    raise UserError(f"the log has over {MOST_KEYS:,} logfmt keys; read it with --line-pattern")
                cells[name] = [None] * len(lines)
            cells[name][row] = (_unquoted(value) or None) if has_value else "true"
    return matched, {name: pa.array(values, pa.string()) for name, values in cells.items()}


def _unquoted(value: str) -> str:
    if not value.startswith('"'):
        return value
    if "\\" not in value:
        return value[1:-1]
    try:
        return json.loads(value, strict=False).encode(errors="replace").decode()
    except ValueError:  # an escape that JSON lacks, as in a Windows path
        return value[1:-1].replace('\\"', '"')
