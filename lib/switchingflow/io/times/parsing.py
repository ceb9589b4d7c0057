"""Times that are written as text, as microseconds. A profile of the whole column settles how each batch is read."""

from __future__ import annotations

import functools
import re
import zoneinfo
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.tables.texts import (
    each_text,
    encoded,
    fits,
    integers,
    is_number,
    is_text,
    mask_of,
    only,
    spread,
    type_name,
)
from switchingflow.io.times import clock, dates, epochs, instants
from switchingflow.io.times.epochs import NUMBER
from switchingflow.io.times.time_parts import Log, joiner
from switchingflow.options import ReadSettings

SPREADSHEET = "spreadsheet"  # the --time-format of day numbers
ISO = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?)?$"
BELOW_MICROS = r":\d\d[.,]\d{6}(?P<digits>\d{1,6})"
DAY_AND_MONTH = re.compile(r"(?:[A-Za-z]+,? )?(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)")
AROUND_CLOCK = (
    r"^(?P<before>[^:]*[ T]|[^:]*/\d{4}:)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?P<half> ?[AaPp][Mm]\b)?(?P<after>$|[ Z+\]-].*)"
)


def has_pattern(settings: ReadSettings) -> bool:
    return settings.time_format not in (None, "number", SPREADSHEET)


def takes_epochs(settings: ReadSettings) -> bool:
    return settings.time_format in (None, "number")


def check_kind(name: str, kind: pa.DataType) -> None:
    if not (is_text(kind) or is_number(kind) or instants.is_moment(kind) or pa.types.is_null(kind)):
        raise UserError(
            f"the time column {name!r} is of type {type_name(kind)}; it must be a timestamp, date, number or text"
        )


class _Facts(NamedTuple):
    numbers: Counter[int]  # by their powers of ten
    n_all: int
    n_yearless: int
    yearless_days: set[str]
    # The least text of each kind.
    dmy: str | None
    mdy: str | None
    unsure: str | None
    short: str | None


def _facts(texts: pa.Array) -> _Facts:
    texts = texts.drop_null()
    others = texts.filter(~fits(texts, ISO))
    is_numeric = fits(others, NUMBER)
    spelled = encoded(others.filter(~is_numeric))
    counts = np.bincount(spelled.indices.to_numpy()).tolist()
    examples: dict[str, str] = {}
    n_yearless, days, yearless = 0, set(), re.compile(clock.NO_YEAR)
    for text, count in zip(spelled.dictionary.to_pylist(), counts):
        if found := DAY_AND_MONTH.match(text):
            first, second = int(found[1]), int(found[3])
            kinds = {
                "dmy": second <= 12 < first <= 31,
                "mdy": first <= 12 < second <= 31,
                "unsure": first != second and text[len(found[1])] != ".",  # dots are written day first
                "short": text[2] == "-" and found.end() == len("01-02-03") and len(found[4]) == 2,
            }
            examples |= {kind: min(text, examples.get(kind, text)) for kind, fit in kinds.items() if fit}
        elif found := yearless.match(text):
            n_yearless += count
            days.add(found[1])
    numbers = epochs.powers_of(epochs.as_number(others.filter(is_numeric)))
    return _Facts(numbers, len(texts), n_yearless, days, *map(examples.get, _Facts._fields[4:]))


def _together(found: list[_Facts]) -> _Facts:
    return _Facts(
        sum((each.numbers for each in found), Counter[int]()),
        sum(each.n_all for each in found),
        sum(each.n_yearless for each in found),
        {day for each in found for day in each.yearless_days},
        *(min(filter(None, (getattr(each, kind) for each in found)), default=None) for kind in _Facts._fields[4:]),
    )


def _date_order(name: str, found: _Facts) -> str:
    if found.short:
        raise UserError(
            f"cannot tell year, month and day apart in {name!r}, as in {found.short!r}; "
            "give --date-order dmy, mdy or ymd"
        )
    if found.dmy and found.mdy:
        raise UserError(
            f"{name!r} has both day-first dates ({found.dmy!r}) and month-first ones ({found.mdy!r}); "
            "mend the file, or give --date-order dmy or mdy for those that could be either"
        )
    if found.unsure and not (found.dmy or found.mdy):
        raise UserError(
            f"cannot tell whether the day or the month comes first in {name!r}, as in {found.unsure!r}; "
            "give --date-order dmy or --date-order mdy"
        )
    return "mdy" if found.mdy else "dmy"


@dataclass(frozen=True)
class TimeReader:
    join: Callable[..., pa.Array]
    date_order: str
    zone: str
    dated_days: dict[str, str] | None  # if the times have no year
    number_size: float | None  # what scales every number; None if each has its own unit

    def __call__(self, *columns: pa.Array) -> tuple[pa.Array, np.ndarray]:
        """Microseconds, null where unusable, and millionths of one, which order times that are closer than that."""
        texts = self.join(*columns)
        if self.dated_days is not None:
            texts = each_text(self._with_year, texts, pa.string())
        is_iso = fits(texts, ISO)
        micros = only(is_iso, lambda some: instants.from_iso(some, self.zone), texts)
        finer = np.zeros(len(texts), np.int64)
        is_long = mask_of(pc.greater(pc.binary_length(texts), len("1/1/24 0:00:00.000000")))
        if (has_finer := mask_of(only(is_long, lambda some: pa.array(fits(some, BELOW_MICROS)), texts))).any():
            digits = pc.extract_regex(texts.filter(has_finer), BELOW_MICROS).field(0)
            finer[has_finer] = integers(pc.utf8_rpad(digits, 6, "0"))
        if (is_other := ~is_iso & mask_of(texts.is_valid())).any():
            is_numeric = fits(texts, NUMBER)
            numbers, finer[is_numeric] = epochs.scaled(epochs.as_number(texts.filter(is_numeric)), self.number_size)
            micros = pc.coalesce(
                micros, spread(numbers, is_numeric), only(is_other & ~is_numeric, self._spelled, texts)
            )
        return micros, finer

    def _with_year(self, text: str) -> str | None:
        found = re.match(clock.NO_YEAR, text)
        day = found and (self.dated_days or {}).get(found[1])
        return f"{day} {found[2] or ''}".strip() if found and day else None

    def _spelled(self, texts: pa.Array) -> pa.Array:
        """dateutil is slow, so it gets each day once, with a stand-in for the time of day, which is read here."""
        parts = dict(zip(re.findall(r"<(\w+)>", AROUND_CLOCK), pc.extract_regex(texts, AROUND_CLOCK).flatten()))
        days = encoded(pc.binary_join_element_wise(parts["before"], parts["after"], "01:02:03"))
        found = [self._day(text) or (None, None) for text in days.dictionary.to_pylist()]
        starts, offsets = (pa.array([each[i] for each in found], pa.int64()).take(days.indices) for i in (0, 1))
        hours, minutes, seconds = (instants.digits(parts[name]) for name in ("hour", "minute", "second"))
        is_am, is_pm = fits(parts["half"], "[Aa]"), fits(parts["half"], "[Pp]")
        is_plain = mask_of(starts.is_valid()) & (hours <= np.where(is_am | is_pm, 12, 23))
        is_plain &= (minutes < 60) & (seconds < 60)
        hours = np.where(is_am | is_pm, hours % 12 + 12 * is_pm, hours)
        naive = integers(starts) + instants.clock_micros(hours, minutes, seconds, parts["fraction"])
        micros = np.where(mask_of(offsets.is_valid()), naive - integers(offsets), instants.from_local(naive, self.zone))

        def slowly(some: pa.Array) -> pa.Array:
            return each_text(lambda text: dates.microseconds(text, self.date_order, self.zone), some, pa.int64())

        return pc.coalesce(pa.array(micros, mask=~is_plain), only(~is_plain, slowly, texts))

    def _day(self, text: str) -> tuple[int, int | None] | None:
        """Returns its start as a naive timestamp, and the offset that the text names."""
        found = dates.moment(text, self.date_order)
        if not found or f"{found:%H%M%S}" != "010203" or isinstance(found.tzinfo, zoneinfo.ZoneInfo):
            return None
        offset = found.utcoffset()
        start = (found.toordinal() - datetime(1970, 1, 1).toordinal()) * instants.DAY_MICROS
        return start, None if offset is None else offset // timedelta(microseconds=1)


def _alone(texts: pa.Array) -> pa.Array:
    return texts


def time_reader(
    log: Log, names: list[str], settings: ReadSettings, warnings: list[str]
) -> Callable[..., tuple[pa.Array, np.ndarray]]:
    """`names` has a column of text, or a date's column and a time of day's."""
    if settings.time_format == SPREADSHEET:
        return functools.partial(epochs.from_day_numbers, zone=settings.time_zone)
    join: Callable[..., pa.Array] = joiner(log, names[0], names[1], settings, warnings) if len(names) > 1 else _alone
    found, name = _together(log.profile(names, lambda *columns: _facts(join(*columns)))), ",".join(names)
    days = None
    if 2 * found.n_yearless > found.n_all:  # a few among full dates are rejected
        days = clock.with_years(sorted(found.yearless_days), settings.date_order, settings.year, name, warnings)
    size = epochs.common_size(found.numbers, settings)
    return TimeReader(join, settings.date_order or _date_order(name, found), settings.time_zone, days, size)
