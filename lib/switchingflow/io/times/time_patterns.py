"""--time-format without Java: the common letters of Spark's datetime patterns, as a regular expression."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import NeedsSpark, UserError
from switchingflow.io.tables.texts import fits, integers, mask_of
from switchingflow.io.times import instants

MONTHS = "january february march april may june july august september october november december".split()
PIECE = re.compile(r"'(?:[^']|'')*'|([A-Za-z])\1*|.")
# Each run of letters: the part that it gives, and how that is written.
LETTERS = {
    **dict.fromkeys(("yyyy", "y"), ("year", r"\d{4}")),
    "yy": ("short_year", r"\d\d"),
    **dict.fromkeys(("MMM", "LLL"), ("month_name", "|".join(month[:3] for month in MONTHS))),
    **dict.fromkeys(("MMMM", "LLLL"), ("month_name", "|".join(MONTHS))),
    **{
        letter * width: (part, r"\d\d" if width == 2 else r"\d\d?")
        for letter, part in zip("MLdHhms", ("month", "month", "day", "hour", "half_hour", "minute", "second"))
        for width in (1, 2)
    },
    **{"S" * width: ("fraction", rf"\d{{1,{width}}}") for width in range(1, 10)},
    "a": ("half", "am|pm"),
    "X": ("offset", r"Z|[+-]\d\d(?:\d\d)?"),
    "XX": ("offset", r"Z|[+-]\d{4}"),
    "XXX": ("offset", r"Z|[+-]\d\d:\d\d"),
    "x": ("offset", r"[+-]\d\d(?:\d\d)?"),
    **dict.fromkeys(("xx", "Z", "ZZ", "ZZZ"), ("offset", r"[+-]\d{4}")),
    "xxx": ("offset", r"[+-]\d\d:\d\d"),
}
KNOWN_TO_SPARK = set("GyDMLdQqEFahKkHmsSVzOXxZ")


def not_a_pattern(pattern: str) -> UserError:
    return UserError(f"--time-format {pattern!r} is not a Spark datetime pattern; one is 'dd/MM/yyyy HH:mm:ss'")


def letters_of(pattern: str) -> set[str]:
    return set("".join(pattern.split("'")[::2]))


def lacks_year(pattern: str) -> bool:
    return "y" not in letters_of(pattern) and bool(letters_of(pattern) & set("MLD"))


class TimePattern:
    def __init__(self, pattern: str) -> None:
        unknown = {each for each in letters_of(pattern) if each.isascii() and each.isalpha()} - KNOWN_TO_SPARK
        if unknown or "%" in pattern or pattern.count("'") % 2 or letters_of(pattern) & set("{}#"):
            raise not_a_pattern(pattern)
        self.parts: list[str] = []
        expression, depth = "", 0
        for match in PIECE.finditer(pattern):
            piece = match[0]
            if match[1]:
                if piece not in LETTERS or LETTERS[piece][0] in self.parts:
                    raise NeedsSpark(f"--time-format {pattern!r} has {piece}")
                self.parts.append(LETTERS[piece][0])
                expression += "(?P<{}>{})".format(*LETTERS[piece])
            elif piece in "[]":
                depth += 1 if piece == "[" else -1
                expression += "(?:" if piece == "[" else ")?"
                if depth < 0:
                    raise not_a_pattern(pattern)
            else:
                literal = piece[1:-1].replace("''", "'") or "'" if piece[0] == "'" else piece
                expression += "".join(rf"\x{{{ord(each):x}}}" for each in literal)
        if not self.parts or ("half" in self.parts and "half_hour" not in self.parts):
            raise NeedsSpark(f"--time-format {pattern!r} is not an ordinary pattern")
        self.expression = f"(?i)^{expression}{')?' * depth}$"

    def read(self, texts: pa.Array, zone: str, years: np.ndarray | int = 1970) -> pa.Array:
        """Microseconds, or null. `years` stands in where the pattern has none."""
        found = pc.extract_regex(texts, self.expression)
        parts = dict(zip(self.parts, found.flatten()))
        blank = pa.repeat("", len(texts))

        def number(part: str, default: np.ndarray | int = 0) -> np.ndarray:
            given = parts.get(part, blank)
            return np.where(mask_of(pc.not_equal(given, "")), instants.digits(given), default)

        names = pc.utf8_slice_codeunits(pc.utf8_lower(parts.get("month_name", blank)), 0, 3)
        months = number("month", integers(pc.index_in(names, pa.array([month[:3] for month in MONTHS]))) + 1)
        years = number("short_year") + 2000 if "short_year" in parts else number("year", years)
        starts, is_valid = instants.calendar_micros(years, months, number("day", 1))
        hours = number("hour", number("half_hour") % 12 + 12 * fits(parts.get("half", blank), "[Pp]"))
        minutes, seconds = number("minute"), number("second")
        readings = starts + instants.clock_micros(hours, minutes, seconds, parts.get("fraction", blank))
        shifts, is_offset = instants.offset_micros(parts.get("offset", blank))
        is_valid &= mask_of(found.is_valid()) & is_offset & (hours < 24) & (minutes < 60) & (seconds < 60)
        is_valid &= number("half_hour") <= 12
        has_offset = mask_of(pc.not_equal(parts.get("offset", blank), ""))
        return pa.array(np.where(has_offset, readings - shifts, instants.from_local(readings, zone)), mask=~is_valid)
