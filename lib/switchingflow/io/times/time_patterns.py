"""Reads --time-format, which is a Spark datetime pattern, through a regular expression.

Arrow's strptime has no fractions of a second and no optional parts.
"""

from __future__ import annotations

import contextlib
import re
import zoneinfo
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.tables.texts import each_text, encoded, fits, integers, looked_up, mask_of
from switchingflow.io.text import patterns
from switchingflow.io.times import clock, dates, instants
from switchingflow.io.times.time_parts import Log, side_by_side
from switchingflow.options import ReadSettings

WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday".split()
MONTHS = "january february march april may june july august september october november december".split()
PIECE = re.compile(r"'(?:[^']|'')*'|([A-Za-z])\1*|.")
OFFSET = r"[+-]\d\d?(?::?\d\d){0,2}"
ZONE = rf"(?:GMT|UTC?)?{OFFSET}|[a-z][\w/+-]*"
# Each run of letters, with the part that it gives and how that is written.
LETTERS = {
    **dict.fromkeys(("yyyy", "yyy", "y"), ("year", r"\d{4}")),
    "yy": ("short_year", r"\d\d"),
    **dict.fromkeys(("MMM", "LLL"), ("month_name", "|".join(month[:3] for month in MONTHS))),
    **dict.fromkeys(("MMMM", "LLLL"), ("month_name", "|".join(MONTHS))),
    **{
        letter * width: (part, r"\d\d" if width == 2 else r"\d\d?")
        for letter, part in zip("MLdHkhKms", "month month day hour late_hour half_hour half_hour minute second".split())
        for width in (1, 2)
    },
    **{"D" * width: ("day_of_year", rf"\d{{{width},3}}") for width in (1, 2, 3)},
    **{"S" * width: ("fraction", rf"\d{{1,{width}}}") for width in range(1, 10)},
    **dict.fromkeys(("E", "EE", "EEE"), ("weekday", "|".join(day[:3] for day in WEEKDAYS))),
    "EEEE": ("weekday", "|".join(WEEKDAYS)),
    **dict.fromkeys(("G", "GG", "GGG"), ("era", "AD")),
    "a": ("half", "am|pm"),
    "X": ("zone", r"Z|[+-]\d\d(?:\d\d)?"),
    "XX": ("zone", r"Z|[+-]\d{4}"),
    "XXX": ("zone", r"Z|[+-]\d\d:\d\d"),
    "x": ("zone", r"[+-]\d\d(?:\d\d)?"),
    **dict.fromkeys(("xx", "Z", "ZZ", "ZZZ"), ("zone", r"[+-]\d{4}")),
    "xxx": ("zone", r"[+-]\d\d:\d\d"),
    **dict.fromkeys(("XXXX", "XXXXX", "xxxx", "xxxxx", "ZZZZZ"), ("zone", f"Z|{OFFSET}")),
    **dict.fromkeys(("O", "OOOO", "ZZZZ"), ("zone", f"GMT(?:{OFFSET})?")),
    **dict.fromkeys(("z", "zz", "zzz", "VV"), ("zone", ZONE)),
}
# In a pattern, CST is the American one, as it is to Spark.
ZONE_HOURS = dates.ZONE_HOURS | {"UT": 0, "CST": -6}


def _not_a_pattern(pattern: str, cause: str = "") -> UserError:
    return UserError(
        f"--time-format {pattern!r} is not a datetime pattern that can be read{cause}; one is 'dd/MM/yyyy HH:mm:ss'"
    )


class TimePattern:
    def __init__(self, pattern: str) -> None:
        if "%" in pattern or pattern.count("'") % 2:
            raise _not_a_pattern(pattern)
        self.parts: set[str] = set()
        expression, depth = "", 0
        for match in PIECE.finditer(pattern):
            piece = match[0]
            if match[1] or piece in "{}#":
                if piece not in LETTERS:
                    raise _not_a_pattern(pattern, f", since it has {piece}")
                self.parts.add(LETTERS[piece][0])
                expression += "(?P<{}>{})".format(*LETTERS[piece])
            elif piece in "[]":
                depth += 1 if piece == "[" else -1
                expression += "(?:" if piece == "[" else ")?"
                if depth < 0:
                    raise _not_a_pattern(pattern)
            else:
                literal = piece[1:-1].replace("''", "'") or "'" if piece[0] == "'" else piece
                expression += "".join(rf"\x{{{ord(each):x}}}" for each in literal)
        if not self.parts:
            raise _not_a_pattern(pattern)
        self.expression = f"(?i)^{expression}{')?' * depth}$"

    @property
    def lacks_year(self) -> bool:
        return not self.parts & {"year", "short_year"} and bool(self.parts & {"month", "month_name", "day_of_year"})

    def read(self, texts: pa.Array, zone: str, years: np.ndarray | int = 1970) -> pa.Array:
        """Returns microseconds, or null. `years` stands in where the pattern has none."""
        matched, parts = patterns.groups(texts, self.expression)
        blank = pa.nulls(len(texts), pa.string())

        def number(part: str, default: np.ndarray | int = 0) -> np.ndarray:
            given = parts.get(part, blank)
            return np.where(mask_of(given.is_valid()), instants.digits(given), default)

        names = pc.utf8_slice_codeunits(pc.utf8_lower(parts.get("month_name", blank)), 0, 3)
        months = number("month", integers(pc.index_in(names, pa.array([month[:3] for month in MONTHS]))) + 1)
        years = number("year", number("short_year", years - 2000) + 2000)
        starts, is_valid = instants.calendar_micros(years, months, number("day", 1))
        if "day_of_year" in parts:
            first, following = (instants.calendar_micros(each, 1, 1)[0] for each in (years, years + 1))
            starts = (
                first + (number("day_of_year", (starts - first) // instants.DAY_MICROS + 1) - 1) * instants.DAY_MICROS
            )
            is_valid &= (first <= starts) & (starts < following)
        half_hours, late_hours = number("half_hour"), number("late_hour")
        hours = number("hour", late_hours % 24 + half_hours % 12 + 12 * fits(parts.get("half", blank), "[Pp]"))
        minutes, seconds = number("minute"), number("second")
        is_valid &= mask_of(matched) & (half_hours <= 12) & (late_hours <= 24)
        is_valid &= (hours < 24) & (minutes < 60) & (seconds < 60)
        naive = starts + instants.clock_micros(hours, minutes, seconds, parts.get("fraction", blank))
        return pc.if_else(is_valid, _in_zones(naive, parts.get("zone", blank), zone), None)


def _offset_seconds(zone: str) -> int | None:
    if zone.upper() in ZONE_HOURS:
        return ZONE_HOURS[zone.upper()] * 3600
    if not (found := re.fullmatch(r"(?i)(?:GMT|UTC?)?([+-])(\d\d?)(?::?([0-5]\d))?(?::?([0-5]\d))?", zone)):
        return None
    seconds = int(found[2]) * 3600 + int(found[3] or 0) * 60 + int(found[4] or 0)
    return int(f"{found[1]}{seconds}") if seconds <= instants.MOST_OFFSET_HOURS * 3600 else None


def _in_zones(naive: np.ndarray, zones: pa.Array, default: str) -> pa.Array:
    """Each zone is an offset, an abbreviation or a region, or null for the default. Any other gives null."""
    offsets = each_text(_offset_seconds, zones, pa.int64())
    micros, is_known = naive - integers(offsets) * instants.SECOND_MICROS, mask_of(offsets.is_valid()).copy()
    regions = encoded(pc.if_else(is_known, None, zones.fill_null(default)))
    for number, name in enumerate(regions.dictionary.to_pylist()):
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            own = mask_of(pc.equal(regions.indices, number))
            micros[own], is_known[own] = instants.from_local(naive[own], name), True
    return pa.array(micros, mask=~is_known)


def time_reader(
    log: Log, names: list[str], settings: ReadSettings, warnings: list[str]
) -> Callable[..., tuple[pa.Array, np.ndarray]]:
    """This is `parsing.time_reader` for a pattern."""
    pattern, zone = TimePattern(str(settings.time_format)), settings.time_zone

    def joined(*columns: pa.Array) -> pa.Array:
        return side_by_side(*columns) if len(columns) > 1 else columns[0]

    def days(*columns: pa.Array) -> pa.Array:
        in_leap_year = instants.days_of(pattern.read(joined(*columns), zone, clock.LEAP_YEAR), zone)
        return pc.utf8_slice_codeunits(in_leap_year.cast(pa.string()), len("2000-"), len("2000-01-01"))

    years = None
    if pattern.lacks_year:
        known = pa.concat_arrays(log.profile(names, lambda *columns: days(*columns).drop_null().unique())).unique()
        dated = clock.with_years(known.to_pylist(), "mdy", settings.year, ",".join(names), warnings)
        years = {day: date[:4] for day, date in dated.items()}

    def read(*columns: pa.Array) -> tuple[pa.Array, np.ndarray]:
        texts = joined(*columns)
        if years is None:
            return pattern.read(texts, zone), np.zeros(len(texts), np.int64)
        own = looked_up(days(*columns), years)
        return pc.if_else(own.is_valid(), pattern.read(texts, zone, integers(own)), None), np.zeros(
            len(texts), np.int64
        )

    return read
