"""Dates in the spellings that Spark's ISO parser does not take."""

from __future__ import annotations

import re
import zoneinfo
from datetime import UTC, datetime, timedelta

import dateutil.parser

# Abbreviations that mean one offset wherever they are commonly written, in hours. CST and IST do not.
ZONE_HOURS = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6},
    **{"PST": -8, "PDT": -7},
}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NO_DATE = datetime(4, 1, 1)


class _FixedCentury(dateutil.parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """dateutil's own pivot moves with today's date."""
        return year if year >= 100 or century_specified else year + (1900 if year >= 69 else 2000)


_PARSER = dateutil.parser.parser(_FixedCentury())


def microseconds(text: str, date_order: str | None, zone: str) -> int | None:
    """Since the epoch, if the text is a `moment`."""
    found = moment(text, date_order)
    if found is None:
        return None
    return (found.replace(tzinfo=found.tzinfo or zoneinfo.ZoneInfo(zone)) - _EPOCH) // timedelta(microseconds=1)


def moment(text: str, date_order: str | None) -> datetime | None:
    """None unless the text holds a date with its year, in no zone or in one that is known."""
    region = re.search(r"[ \[]([A-Z][a-z]+/[A-Za-z_/]+)\]?$", text)
    text = re.sub(
        r"^(\d+/\w+/\d{4}):", r"\1 ", text[: region.start()] if region else text.strip("[]")
    )  # web server logs
    text = re.sub(r"(?:GMT|UTC)(?=[+-]\d)| \(.*\)$", "", text)  # dateutil reads GMT+1 as POSIX does, backwards
    year_first = bool(re.match(r"\d{4}", text)) or date_order == "ymd"
    try:
        found = _PARSER.parse(
            text,
            default=_NO_DATE,
            dayfirst=date_order == "dmy" and not year_first,
            yearfirst=year_first,
            tzinfos=lambda name, offset: offset if offset is not None or name is None else ZONE_HOURS[name] * 3600,
        )
        if found.tzinfo is None and region:
            found = found.replace(tzinfo=zoneinfo.ZoneInfo(region.group(1)))
        found.utcoffset()  # refuses an offset of a day or more
        return None if found.year == _NO_DATE.year else found
    except (ValueError, ArithmeticError, KeyError):
        return None
