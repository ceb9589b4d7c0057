"""Finds the time column, and joins a date and a time of day that lie in two."""

from __future__ import annotations

import itertools
import re

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.errors import UserError
from switchingflow.io import clock
from switchingflow.options import ReadSettings
from switchingflow.spark.columns import PREFIX
from switchingflow.spark.read.fields import Field, field, find_column, matching
from switchingflow.spark.read.instants import reading_of, to_local
from switchingflow.spark.runtime.compat import try_cast

SAMPLE_ROWS, MOST_COLUMNS = 500, 100
DAY_MICROS = 86_400_000_000
SECONDS_A_DAY = 86_400


def looked_up(key: Column, values: dict[str, str]) -> Column:
    pairs = F.create_map(*map(F.lit, itertools.chain(*values.items())))
    return F.try_element_at(pairs, key) if values else F.lit(None).cast("string")


def _text(part: Field, zone: str) -> Column:
    if isinstance(part.kind, T.TimestampType):  # a bare date or time is most often stored as if in UTC
        micros = F.unix_micros(part.value)
        is_bare = (micros % DAY_MICROS == 0) | micros.between(0, DAY_MICROS)
        return F.when(is_bare, reading_of(micros)).otherwise(to_local(micros, zone)).cast("string")
    return F.regexp_replace(F.trim(part.value.cast("string")), r"^(\d+)\.0$", "$1")


def _samples(frame: DataFrame, names: list[str], zone: str) -> dict[str, list[str]]:
    """Some values of each, from rows where the first has one."""
    texts = [_text(field(frame, name), zone) for name in names]
    rows = frame.where(texts[0] != "").select(*texts).take(SAMPLE_ROWS)
    return {name: [row[i] for row in rows if row[i]] for i, name in enumerate(names)}


def time_and_date(frame: DataFrame, settings: ReadSettings, warnings: list[str]) -> tuple[str, str | None]:
    """The time column, and the column of days if the first holds only the time of day."""
    wanted, zone = settings.time_col or "time", settings.time_zone
    if "," in wanted and not matching(frame, wanted):
        named = [find_column(frame, name.strip(), "time_col") for name in wanted.split(",")]
        if len(set(named)) != 2:
            raise UserError(f"--time-col names one column, or a date's and a time of day's, not {wanted!r}")
        samples = _samples(frame, named, zone)
        is_day = [clock.mostly(samples[name], clock.is_day) for name in named]
        is_swapped = is_day == [False, True] or clock.mostly(samples[named[0]], clock.is_clock)
        return (named[0], named[1]) if is_swapped else (named[1], named[0])

    name = find_column(frame, wanted, "time_col")
    kind = field(frame, name).kind
    others = [each.name for each in frame.schema if isinstance(each.dataType, T.AtomicType)]
    others = [each for each in others if each != name and not each.startswith(PREFIX)]
    days, times = clock.partners(name, others, "time", "date")[:1], clock.partners(name, others, "date", "time")[:1]
    if settings.time_format or not (days or times or isinstance(kind, T.StringType | T.DateType)):
        return name, None
    samples = _samples(frame, list(dict.fromkeys([name, *days, *times, *others[:MOST_COLUMNS]])), zone)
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
        if isinstance(kind, T.StringType) and not re.match(r"\d{4}", own[0]):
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


def joined(frame: DataFrame, date: str, time: str, settings: ReadSettings, warnings: list[str]) -> Field:
    """The two as one text."""
    day, moment = (_text(field(frame, name), settings.time_zone) for name in (date, time))
    name = f"{date},{time}"
    if settings.time_format not in (None, "number"):
        return Field(name, F.concat(day, F.lit(" "), moment), T.StringType())
    day = F.regexp_replace(day, r"[T ]\d{1,2}:\d\d.*", "")
    digits = F.when(moment.rlike(r"^\d{1,9}$"), moment)
    found = frame.agg(
        F.collect_set(F.when(day.rlike(r"^\d{5,8}$"), day)).alias("days"),
        F.max(F.length(digits)).alias("width"),
        F.avg(F.lpad(digits, 6, "0").rlike(r"^\d\d[0-5]\d[0-5]").cast("int")).alias("fitting"),
    ).collect()[0]
    if found.days:
        day = F.coalesce(
            looked_up(day, clock.packed_days(sorted(found.days), settings.date_order, date, warnings)), day
        )
    spelled = F.regexp_extract(moment, clock.CLOCK, 1)
    spelled = F.regexp_replace(F.regexp_replace(spelled, r"^(\d:)", "0$1"), r"^(\d\d:\d\d)$", "$1:00")
    if found.width and found.width <= 5 and found.fitting < 0.9:
        digits = F.substring(reading_of(try_cast(digits, "long") * 1_000_000).cast("string"), 12, 8)  # seconds
    elif found.width:
        padded = F.rpad(F.lpad(digits, 4 if found.width <= 4 else 6 if found.width <= 6 else 9, "0"), 9, "0")
        digits = F.regexp_replace(padded, "(..)(..)(..)(...)", "$1:$2:$3.$4")
    both = F.concat(day, F.lit(" "), F.coalesce(digits, F.when(spelled != "", spelled)))
    has_own_date = (spelled == "") & moment.rlike(r"^\d{4}-\d\d-\d\d")
    return Field(name, F.when(has_own_date, moment).otherwise(both), T.StringType())
