"""Converts between instants and naive timestamps, both in microseconds, whatever the machine's own zone."""

from __future__ import annotations

import bisect
import contextlib
import zoneinfo
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.texts import Values, fits, integers, mask_of, only

SECOND_MICROS = 1_000_000
DAY_SECONDS = 86_400
DAY_MICROS = DAY_SECONDS * SECOND_MICROS
# The days that Python's datetime holds in every zone.
FIRST_DAY, LAST_DAY = -719_160, 2_932_890
# Java takes no larger offset.
MOST_OFFSET_HOURS = 18
ISO_PARTS = (
    r"^(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)"
    r"(?:.(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)(?:\.(?P<fraction>\d+))?(?P<offset>.*))?"
)
_EPOCH = datetime(1970, 1, 1)


def is_moment(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def _offsets(micros: np.ndarray, offset_at: Callable[[datetime], timedelta | None]) -> np.ndarray:
    """Asks the zone about the ends of each day that occurs, and finds a change between them by bisection.

    Arrow's own functions know no summer time after 2037, and those of pandas ask the zone about every row.
    """

    def at(second: int) -> int:
        return (offset_at(_EPOCH + timedelta(seconds=second)) or timedelta()) // timedelta(microseconds=1)

    starts, offsets = [np.iinfo(np.int64).min], [0]
    days = pc.unique(np.clip(micros // DAY_MICROS, FIRST_DAY, LAST_DAY)).to_numpy()
    for start in (np.sort(days) * DAY_SECONDS).tolist():
        first, last = at(start), at(start + DAY_SECONDS)
        if first != offsets[-1]:
            starts.append(start * SECOND_MICROS)
            offsets.append(first)
        if first != last:
            change = bisect.bisect_left(range(start, start + DAY_SECONDS), True, key=lambda each: at(each) == last)
            starts.append((start + change) * SECOND_MICROS)
            offsets.append(last)
    return np.array(offsets)[np.searchsorted(starts, micros, "right") - 1]


def from_local(naive_micros: np.ndarray, zone: str) -> np.ndarray:
    """As in Java, a time that occurs twice is the earlier, and a skipped one has the offset from before."""
    return naive_micros if zone == "UTC" else naive_micros - _offsets(naive_micros, zoneinfo.ZoneInfo(zone).utcoffset)


def to_local(micros: np.ndarray, zone: str) -> np.ndarray:
    if zone == "UTC":
        return micros
    rules = zoneinfo.ZoneInfo(zone)
    return micros + _offsets(micros, lambda moment: moment.replace(tzinfo=UTC).astimezone(rules).utcoffset())


def with_nulls(micros: np.ndarray, like: Values) -> pa.Array:
    return pa.array(micros, pa.int64(), mask=mask_of(like.is_null()) if like.null_count else None)


def _micros(moments: Values) -> np.ndarray:
    return integers(moments.cast(pa.timestamp("us", getattr(moments.type, "tz", None)), safe=False))


def instants_of(moments: Values, zone: str) -> pa.Array:
    """Returns microseconds, from timestamps or dates."""
    is_zoned = getattr(moments.type, "tz", None)
    return with_nulls(_micros(moments) if is_zoned else from_local(_micros(moments), zone), moments)


def naive(moments: Values, zone: str) -> pa.Array:
    """Returns timestamps with no zone, from timestamps or dates."""
    is_zoned = getattr(moments.type, "tz", None)
    naive_micros = to_local(_micros(moments), zone) if is_zoned else _micros(moments)
    return with_nulls(naive_micros, moments).cast(pa.timestamp("us"))


def days_of(micros: Values, zone: str) -> pa.Array:
    days = to_local(integers(micros), zone) // DAY_MICROS
    return with_nulls(days, micros).cast(pa.int32(), safe=False).cast(pa.date32())


def digits(texts: pa.Array) -> np.ndarray:
    """Null and the empty text are 0."""
    return integers(pc.utf8_lpad(texts, 1, "0"))


def clock_micros(hours: np.ndarray, minutes: np.ndarray, seconds: np.ndarray, fractions: pa.Array) -> np.ndarray:
    micros = integers(pc.utf8_slice_codeunits(pc.utf8_rpad(fractions, 6, "0"), 0, 6))
    return ((hours * 60 + minutes) * 60 + seconds) * SECOND_MICROS + micros


def calendar_micros(
    years: np.ndarray, months: np.ndarray | int, days: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray]:
    """The start of each day, and whether there is such a day."""
    month = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    first, following = (each.astype("datetime64[D]").astype(np.int64) for each in (month, month + 1))
    return (first + days - 1) * DAY_MICROS, (months >= 1) & (months <= 12) & (days >= 1) & (days <= following - first)


def offset_micros(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Reads offsets such as Z, +01, -0130 and +01:30, and says whether each is a possible one."""
    _, hours, minutes = pc.extract_regex(texts, r"^(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d*)").flatten()
    total = digits(hours) * 60 + digits(minutes)
    is_valid = (digits(minutes) < 60) & (total <= MOST_OFFSET_HOURS * 60)
    return np.where(fits(texts, "^-"), -60, 60) * total * SECOND_MICROS, is_valid


def from_iso(texts: pa.Array, zone: str) -> pa.Array:
    """Reads a date, or one with seconds and perhaps a fraction and an offset. An impossible moment gives null."""
    for named in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):  # one odd text sends the batch the slower way
            texts[:1].cast(pa.timestamp("us", named))
            return instants_of(texts.cast(pa.timestamp("us", named)), zone)
    *numbers, fractions, offsets = pc.extract_regex(texts, ISO_PARTS).flatten()
    years, months, days, hours, minutes, seconds = map(digits, numbers)
    starts, is_day = calendar_micros(years, months, days)
    naive_micros = starts + clock_micros(hours, minutes, seconds, fractions)
    shifts, is_offset = offset_micros(offsets)
    is_local = mask_of(pc.equal(offsets, ""))
    local = only(is_local, lambda some: pa.array(from_local(some.to_numpy(), zone)), pa.array(naive_micros))
    is_valid = is_day & is_offset & (hours < 24) & (minutes < 60) & (seconds < 60)
    return pc.if_else(is_valid, pc.coalesce(local, pa.array(naive_micros - shifts)), None)
