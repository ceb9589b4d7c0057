"""Finds the time column, and joins a date and a time of day that lie in two."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.tables.columns import PREFIX
from switchingflow.io.tables.fields import find_column, matching, path_of
from switchingflow.io.tables.texts import each_text, encoded, fits, is_text, looked_up, on_distinct
from switchingflow.io.times import clock
from switchingflow.options import ReadSettings

# Enough values to tell what a column holds.
SAMPLE_ROWS = 500
# How many columns are searched for the other half of a time.
MOST_COLUMNS = 100
SECONDS_A_DAY = 86_400
Result = TypeVar("Result")


class Log(Protocol):
    """What the rules for times and values need of an input. It gives every column as trimmed text, with 12.0 as 12."""

    schema: pa.Schema

    def samples(self, names: list[str]) -> dict[str, list[str]]:
        """Returns the values in the first SAMPLE_ROWS rows where the first column has one."""

    def profile(self, names: list[str], function: Callable[..., Result]) -> list[Result]:
        """Returns the function's result for each batch of rows. It takes an array for each column."""


def time_and_date(log: Log, settings: ReadSettings, warnings: list[str]) -> tuple[str, str | None]:
    """Returns the time column, and the column of days if the first holds only the time of day."""
    wanted = settings.time_col or "time"
    if "," in wanted and not matching(log.schema, wanted):
        named = [find_column(log.schema, name.strip(), "time_col") for name in wanted.split(",")]
        if len(set(named)) != 2:
            raise UserError(f"--time-col names one column, or a date's and a time of day's, not {wanted!r}")
        samples = log.samples(named)
        is_day = [clock.mostly(samples[name], clock.is_day) for name in named]
        is_swapped = is_day == [False, True] or clock.mostly(samples[named[0]], clock.is_clock)
        return (named[0], named[1]) if is_swapped else (named[1], named[0])

    name = find_column(log.schema, wanted, "time_col")
    kind = path_of(log.schema, name).kind
    others = [each.name for each in log.schema if not (pa.types.is_nested(each.type) or each.type == pa.binary())]
    others = [each for each in others if each != name and not each.startswith(PREFIX)]
    days, times = clock.partners(name, others, "time", "date")[:1], clock.partners(name, others, "date", "time")[:1]
    if settings.time_format or not (days or times or is_text(kind) or pa.types.is_date(kind)):
        return name, None
    samples = log.samples(list(dict.fromkeys([name, *days, *times, *others[:MOST_COLUMNS]])))
    own = samples.pop(name)

    def of_day(values: list[str]) -> bool:
        return clock.mostly(values, clock.is_clock)

    def packed(values: list[str]) -> bool:
        return sum(map(clock.is_packed_clock, values)) > 0.9 * len(values) and max(map(len, values)) > 2

    if of_day(own):
        dated = [each for each, values in samples.items() if clock.mostly(values[:20], clock.is_day)]
        dated = [each for each in dated if each in days] or [each for each in dated if not samples[each][0].isdecimal()]
        if len(dated) == 1:
            return name, dated[0]
        if is_text(kind) and not re.match(r"\d{4}", own[0]):
            raise UserError(
                f"{name!r} holds only the time of day, as in {own[0]!r}; name the date's column too, as in "
                f"--time-col 'date,{name}', or give --time-format if all is on one day"
            )
    elif days and clock.mostly(samples[days[0]][:20], clock.is_day) and clock.mostly(own, str.isdecimal):
        if packed(own):
            warnings.append(
                f"{name!r} was read as the time of day on {days[0]!r}; if it is not, give --time-format number"
            )
            return name, days[0]
        if clock.mostly(own, lambda text: text.isdecimal() and int(text) < SECONDS_A_DAY):
            warnings.append(
                f"events are ordered by {name!r} alone; if it counts within each day, give "
                f"--time-col '{days[0]},{name}', and if not, --time-format number"
            )
    elif clock.mostly(own[:50], clock.is_day):
        clocks = [each for each in times if of_day(samples[each]) or packed(samples[each])]
        if clocks:
            return clocks[0], name
        if clocks := [each for each, values in samples.items() if of_day(values)]:
            warnings.append(f"{name!r} holds only days; for the time of day, give --time-col '{name},{clocks[0]}'")
    return name, None


class _Digits(NamedTuple):
    """Of the days and the times of day that are written as bare digits."""

    days: set[str]
    width: int
    n_times: int
    n_clocks: int  # the times that could be HHMMSS


def _digits(days: pa.Array, times: pa.Array) -> _Digits:
    days, times = _bare_days(days.unique()), times.filter(fits(times, r"^\d{1,9}$"))
    padded = pc.utf8_slice_codeunits(pc.utf8_lpad(times, 6, "0"), 0, 6)
    return _Digits(
        set(days.filter(fits(days, r"^\d{5,8}$")).to_pylist()),
        pc.max(pc.utf8_length(times)).as_py() or 0,
        len(times),
        int(fits(padded, r"^\d\d[0-5]\d[0-5]").sum()),
    )


def _bare_days(days: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(days, r"[T ]\d{1,2}:\d\d.*", "")


def side_by_side(days: pa.Array, times: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(days, times, " ")


@dataclass(frozen=True)
class Joiner:
    """Makes one text of a day and a time of day."""

    packed_days: dict[str, str]
    width: int  # of a time in bare digits: HHMM, HHMMSS or HHMMSSmmm, or 0 for seconds since midnight

    def __call__(self, days: pa.Array, times: pa.Array) -> pa.Array:
        both = side_by_side(on_distinct(self._days, days), clocks := each_text(self._clock, times, pa.string()))
        distinct = encoded(times)
        is_dated = pa.array(fits(distinct.dictionary, r"^\d{4}-\d\d-\d\d")).take(distinct.indices)
        return pc.if_else(pc.and_(clocks.is_null(), is_dated), times, both)

    def _days(self, days: pa.Array) -> pa.Array:
        days = _bare_days(days)
        return pc.coalesce(looked_up(days, self.packed_days), days)

    def _clock(self, text: str) -> str | None:
        if text.isascii() and text.isdecimal() and len(text) <= 9:
            if not self.width:
                return str(np.datetime64(int(text), "s"))[-8:]
            digits = text.zfill(self.width).ljust(9, "0")
            return f"{digits[:2]}:{digits[2:4]}:{digits[4:6]}.{digits[6:]}"
        if not (found := re.match(clock.CLOCK, text)):
            return None
        text = ("0" if found[1][1] == ":" else "") + found[1]
        return text + (":00" if len(text) == len("HH:MM") else "")


def joiner(log: Log, date: str, time: str, settings: ReadSettings, warnings: list[str]) -> Joiner:
    found = log.profile([date, time], _digits)
    days = sorted({day for each in found for day in each.days})
    width = max((each.width for each in found), default=0)
    are_clocks = sum(each.n_clocks for each in found) >= 0.9 * sum(each.n_times for each in found)
    return Joiner(
        clock.packed_days(days, settings.date_order, date, warnings),
        0 if width <= 5 and not are_clocks else 4 if width <= 4 else 6 if width <= 6 else 9,
    )
