"""A time column of any type or spelling as microseconds, whatever the machine's or the session's zone."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.errors import UserError
from switchingflow.io import clock, dates
from switchingflow.options import ReadSettings
from switchingflow.spark.read.fields import Field
from switchingflow.spark.read.instants import from_local, reading_of, to_local, whole_micros
from switchingflow.spark.read.time_parts import looked_up
from switchingflow.spark.runtime.compat import try_cast

NUMBER = r"^[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?$"
DATE = r"^\d{4}-\d\d-\d\d"
CLOCK = r"[T ]\d\d:\d\d:\d\d(\.\d+)?"
ZONED = DATE + CLOCK + r"(Z|[+-]\d\d:\d\d)$"
BELOW_MICROS = r":\d\d[.,]\d{6}(\d+)"
DAY_AND_MONTH = r"^(?:[A-Za-z]+,? )?(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)"


def as_number(text: Column) -> Column:
    return F.when(text.rlike(NUMBER), try_cast(F.replace(text, F.lit(","), F.lit(".")), "decimal(38,12)"))


def time_columns(
    frame: DataFrame, time: Field, settings: ReadSettings, warnings: list[str]
) -> tuple[Column, list[Column]]:
    """Microseconds (null where unusable), and what orders times that are closer than that."""
    (name, value, kind), zone = time, settings.time_zone
    if isinstance(kind, T.TimestampType):
        return F.unix_micros(value), []
    if isinstance(kind, T.TimestampNTZType | T.DateType):
        return from_local(value.cast("timestamp_ntz"), zone), []
    if not isinstance(kind, T.NumericType | T.StringType | T.NullType):
        raise UserError(
            f"the time column {name!r} is of type {kind.simpleString()}; it must be a timestamp, date, number or text"
        )
    text = F.trim(value.cast("string"))
    if settings.time_format not in (None, "number"):
        return _from_pattern(frame, name, text, settings, warnings), []
    if isinstance(kind, T.NumericType):
        number = value if isinstance(kind, T.IntegralType) else try_cast(value, "decimal(38,12)")
        micros, finer = _from_number(number, frame.agg(*_magnitudes(number)).collect()[0], settings)
        return micros, [value] if finer or not isinstance(kind, T.IntegralType) else []

    return _from_text(frame, name, text, settings, warnings)


def _spelled(text: Column) -> Column:
    """The text, if it is neither ISO 8601 nor a number."""
    return F.when(~text.rlike(f"{ZONED}|{DATE}({CLOCK})?$|{NUMBER}|^$"), text)


def _from_text(
    frame: DataFrame, name: str, text: Column, settings: ReadSettings, warnings: list[str]
) -> tuple[Column, list[Column]]:
    number, spelled = as_number(text), _spelled(text)
    first, second = (try_cast(F.regexp_extract(spelled, DAY_AND_MONTH, i), "int") for i in (1, 3))
    yearless = F.regexp_extract(spelled, clock.NO_YEAR, 1)
    found = frame.agg(
        *_magnitudes(number),
        F.count(spelled).alias("spelled"),
        F.min(F.when((first > 12) & (first <= 31) & (second <= 12), text)).alias("dmy"),
        F.min(F.when((second > 12) & (second <= 31) & (first <= 12), text)).alias("mdy"),
        F.min(F.when((first != second) & ~text.rlike(r"^\d+\."), text)).alias("unsure"),  # dots are written day first
        F.min(F.when(spelled.rlike(r"^\d\d-\d\d-\d\d(?!\d)"), text)).alias("short"),
        F.count_if(yearless != "").alias("yearless"),
        F.count(text).alias("all"),
        F.bool_or(text.rlike(BELOW_MICROS)).alias("finer"),
    ).collect()[0]
    ties = [F.rpad(F.regexp_extract(text, BELOW_MICROS, 1), 6, "0")] if found.finer else []
    if 2 * found.yearless > found.all:  # a few among full dates are rejected
        texts = frame.agg(F.collect_set(F.when(yearless != "", yearless))).collect()[0][0]
        days = clock.with_years(sorted(texts), settings.date_order, settings.year, name, warnings)
        text = F.trim(F.concat(looked_up(yearless, days), F.lit(" "), F.regexp_extract(text, clock.NO_YEAR, 2)))
    readings = [
        F.when(text.rlike(ZONED), F.unix_micros(try_cast(text, "timestamp"))),
        F.when(text.rlike(f"{DATE}({CLOCK})?$"), from_local(try_cast(text, "timestamp_ntz"), settings.time_zone)),
    ]
    if found.spelled:
        parse = _spelled_parser(settings.date_order or _date_order(name, found), settings.time_zone)
        readings.append(parse(_spelled(text)))
    if found.largest is None:
        return F.coalesce(*readings), ties
    return F.coalesce(_from_number(number, found, settings)[0], *readings), [number, *ties]


def from_local_nanoseconds(value: Column, zone: str) -> tuple[Column, list[Column]]:
    return from_local(reading_of(whole_micros(value)), zone), [value]


def _from_pattern(frame: DataFrame, name: str, text: Column, settings: ReadSettings, warnings: list[str]) -> Column:
    pattern = str(settings.time_format)
    letters = set("".join(pattern.split("'")[::2]))
    try:
        frame.sparkSession.range(1).select(F.date_format(F.current_timestamp(), pattern)).collect()
        if "%" in pattern:
            raise ValueError(pattern)
    except Exception:
        raise UserError(
            f"--time-format {pattern!r} is not a Spark datetime pattern; one is 'dd/MM/yyyy HH:mm:ss'"
        ) from None
    if not letters & set("XxZzOV"):
        text, pattern = F.concat(text, F.lit(" " + settings.time_zone)), pattern + " VV"
    if "y" in letters or not letters & set("MLD"):
        return F.unix_micros(F.try_to_timestamp(text, F.lit(pattern)))

    def in_year(year: Column) -> Column:
        return F.unix_micros(F.try_to_timestamp(F.concat(year, F.lit("|"), text), F.lit("yyyy|" + pattern)))

    day = F.substring(to_local(in_year(F.lit(str(clock.LEAP_YEAR))), settings.time_zone).cast("string"), 6, 5)
    days = clock.with_years(frame.agg(F.collect_set(day)).collect()[0][0], "mdy", settings.year, name, warnings)
    return in_year(F.substring(looked_up(day, days), 1, 4))


def _magnitudes(number: Column) -> list[Column]:
    size = F.abs(number.cast("double"))
    digits = F.floor(F.log10(size))
    # From 1973 to 2286, in seconds, milliseconds, microseconds or nanoseconds.
    is_epoch = F.coalesce((digits >= 8) & (digits <= 18) & (digits % 3 != 1), F.lit(False))
    return [F.max(size).alias("largest"), F.bool_and(is_epoch | number.isNull()).alias("all_epochs")]


def _from_number(number: Column, found: T.Row, settings: ReadSettings) -> tuple[Column, bool]:
    """Epochs are scaled one by one, so units may be mixed; a counter is scaled as a whole, which keeps its order."""
    largest = found.largest or 0
    size = F.abs(number) if found.all_epochs and settings.time_format != "number" else F.lit(largest)
    micros = F.when(size < 1e11, try_cast(F.try_multiply(number, F.lit(1_000_000)), "long"))
    micros = micros.when(size < 1e14, try_cast(F.try_multiply(number, F.lit(1000)), "long")).when(
        size < 1e17, try_cast(number, "long")
    )
    return micros.otherwise(try_cast(F.floor(try_cast(number, "decimal(30,0)") / 1000), "long")), largest >= 1e17


def _date_order(name: str, found: T.Row) -> str:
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


def _spelled_parser(date_order: str, zone: str) -> functools.partial[Column]:
    def parse(batches: Iterator[pd.Series]) -> Iterator[pd.Series]:
        cached = functools.lru_cache(100_000)(dates.microseconds)
        for texts in batches:
            yield pd.Series([None if text is None else cached(text, date_order, zone) for text in texts], dtype="Int64")

    return functools.partial(F.pandas_udf(parse, T.LongType()))  # type: ignore[call-overload]
