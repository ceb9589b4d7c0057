"""Times that lack a part: a time of day with its date in another column, and a date with no year."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import date

from switchingflow.errors import UserError
from switchingflow.io.text.dialect import folded
from switchingflow.io.times import dates

# Spreadsheets and databases store a bare time of day on their first day.
CLOCK = r"^(?:(?:1899-12-3[01]|1900-01-01|1970-01-01)[T ]|INTERVAL '0 )?(\d{1,2}:\d\d[^'/]{0,22})(?:'.*)?$"
MIDNIGHT = r"(?:[T ](?:0?0:00(?::00)?(?:\.0+)?(?:Z|\+00:00)?|12:00(?::00)? AM))?$"
# Group 1 is the day, and group 2 the rest.
NO_YEAR = (
    r"^(?:[A-Za-z]{3,9},? +)??([A-Za-z]{3,9}\.? +\d{1,2}|\d{1,2}[ /-][A-Za-z]{3,9}|\d{1,2}[/.-]\d{1,2}\.?)"
    r"(?:,? +(\d{1,2}:\d\d(?!.* \d{4}\b).*))?$"
)
LEAP_YEAR, HALF_A_YEAR = 2000, 183


def mostly(values: Sequence[str], test: Callable[[str], object]) -> bool:
    return 2 * sum(bool(test(value)) for value in values) > len(values)


def is_clock(text: str) -> bool:
    return bool(re.match(CLOCK, text)) and not re.search(r" \d{4}$|\d[.-]\d+[.-]\d", text)


def is_packed_clock(text: str) -> bool:
    """084228, which a column of integers holds as 84228."""
    return bool(re.fullmatch(r"([01]\d|2[0-3])[0-5]\d[0-5]\d(\d{3})?", text.zfill(6 if len(text) <= 6 else 9)))


def is_day(text: str) -> bool:
    """Says whether the text is a date with no time of day."""
    text = re.sub(MIDNIGHT, "", text, count=1)
    if text.isdecimal():
        return len(text) in (5, 6, 8) and any(_packed_day(text, order) for order in ("ymd", "dmy", "mdy"))
    has_parts = re.fullmatch(r"\d+([/.-]) ?\w+\1 ?\d+\.?|(?=.*[A-Za-z]{3})(?=.*\d)[\w ,./-]+", text)
    return bool(has_parts and (re.match(NO_YEAR, text) or dates.microseconds(text, None, "UTC") is not None))


def partners(name: str, names: Iterable[str], own: str, other: str) -> list[str]:
    """Returns the columns named like this one with `other` for `own`: EventDate for EventTime, or plain Date."""
    wanted = (folded(name).replace(own, other), other, *(["day"] if other == "date" else []))
    return [each for word in wanted for each in names if folded(each) == word and each != name]


def _packed_day(text: str, order: str) -> date | None:
    text = text.zfill(6 if len(text) <= 6 else 8)
    parts, at = {}, 0
    for letter in order:
        width = len(text) - 4 if letter == "y" else 2
        parts[letter], at = int(text[at : at + width]), at + width
    year = parts["y"] if len(text) > 6 else parts["y"] + (1900 if parts["y"] >= 69 else 2000)
    try:
        return date(year, parts["m"], parts["d"]) if 1900 <= year < 2200 else None
    except ValueError:
        return None


def packed_days(texts: Sequence[str], order: str | None, name: str, warnings: list[str]) -> dict[str, str]:
    """Spells 240314 and 20240314 as ISO dates, in the order of parts that puts the days closest together."""
    candidates = {
        each: {text: day for text in texts if (day := _packed_day(text, each))}
        for each in ([order] if order else ["ymd", "dmy", "mdy"])
    }
    most = max(map(len, candidates.values()))
    if not most:
        return {}
    fitting = [each for each, days in candidates.items() if len(days) == most]
    best = min(fitting, key=lambda each: max(candidates[each].values()) - min(candidates[each].values()))
    if len(fitting) > 1:
        text, day = min(candidates[best].items())
        warnings.append(f"{text} in {name!r} was read as {day}; if that is wrong, give --date-order")
    return {text: day.isoformat() for text, day in candidates[best].items()}


def _days_without_year(texts: Sequence[str], order: str | None, name: str) -> dict[str, date]:
    candidates = []
    for each in [order] if order in ("dmy", "mdy") else ["mdy", "dmy"]:
        days = {}
        for text in texts:
            if re.search("[A-Za-z]", text):
                micros = dates.microseconds(f"{text} {LEAP_YEAR}", None, "UTC")
                day = (
                    None
                    if micros is None
                    else date.fromordinal(date(1970, 1, 1).toordinal() + micros // 86_400_000_000)
                )
            else:
                first, second = re.findall(r"\d+", text)
                day = _packed_day(f"{first:0>2}{second:0>2}{LEAP_YEAR}", "dmy" if "." in text and not order else each)
            if day:
                days[text] = day
        candidates.append(days)
    if len(candidates[0]) == len(candidates[-1]) and candidates[0] != candidates[-1]:
        raise UserError(
            f"cannot tell whether the day or the month comes first in {name!r}, as in {min(texts)!r}; "
            "give --date-order dmy or --date-order mdy"
        )
    return max(candidates, key=len)


def with_years(
    texts: Sequence[str], order: str | None, year: int | None, name: str, warnings: list[str]
) -> dict[str, str]:
    """Days such as 'Dec 30' as ISO dates. A log that spans under half a year may run over New Year."""
    days = _days_without_year(texts, order, name)
    if not days:
        return {}
    known = sorted(set(days.values()))
    gap, start = max((((b - a).days, b) for a, b in itertools.pairwise(known)), default=(0, known[0]))
    if gap <= HALF_A_YEAR:
        if not year and gap >= 366 - (known[-1] - known[0]).days:
            raise UserError(
                f"the times in {name!r} have no year, and cover too much of one to tell where they start; "
                "give --year if they lie in one calendar year, or add the year to the file"
            )
        start = known[0]
    first_year = year or LEAP_YEAR - (start != known[0] and start.month > 2)
    found = {text: f"{first_year + (day < start):04}-{day:%m-%d}" for text, day in days.items()}
    if not year or start != known[0]:
        warnings.append(
            f"the times in {name!r} have no year, and were read as {min(found.values())} to {max(found.values())}"
            + ("" if year else "; give the first event's --year to compare them with another log's")
        )
    return found
