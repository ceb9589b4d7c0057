"""A time column as microseconds, whatever the machine's or the session's zone.

Text goes through `switchingflow.io.times`. Typed columns and patterns stay in the JVM, where they cost far less.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.engines.spark.read import batches
from switchingflow.engines.spark.read.fields import arrow_schema, arrow_type, field
from switchingflow.engines.spark.read.instants import from_local, reading_of, to_local, whole_micros
from switchingflow.engines.spark.runtime.compat import try_cast
from switchingflow.io.times import clock, epochs, parsing
from switchingflow.io.times.instants import DAY_MICROS
from switchingflow.io.times.time_parts import SAMPLE_ROWS, Found
from switchingflow.io.times.time_patterns import lacks_year, letters_of, not_a_pattern
from switchingflow.options import ReadSettings

EXACT = f"decimal({epochs.EXACT.precision},{epochs.EXACT.scale})"


class FrameLog:
    """A `time_parts.Log`."""

    def __init__(self, frame: DataFrame, zone: str) -> None:
        self.frame, self.schema, self.zone = frame, arrow_schema(frame), zone

    def text(self, name: str) -> Column:
        _, value, kind = field(self.frame, name)
        if isinstance(kind, T.TimestampType):  # a bare date or time is most often stored as if in UTC
            micros = F.unix_micros(value)
            is_bare = (micros % DAY_MICROS == 0) | micros.between(0, DAY_MICROS)
            return F.when(is_bare, reading_of(micros)).otherwise(to_local(micros, self.zone)).cast("string")
        text = F.trim(value.cast("string"))
        return F.when(text.endswith(".0"), F.regexp_replace(text, r"^(\d+)\.0$", "$1")).otherwise(text)

    def samples(self, names: list[str]) -> dict[str, list[str]]:
        texts = list(map(self.text, names))
        rows = self.frame.where(texts[0] != "").select(*texts).take(SAMPLE_ROWS)
        return {name: [row[i] for row in rows if row[i]] for i, name in enumerate(names)}

    def survey(self, names: list[str], function: Callable[..., Found]) -> list[Found]:
        return batches.survey(self.frame, list(map(self.text, names)), function)


def as_number(text: Column) -> Column:
    return F.when(text.rlike(epochs.NUMBER), try_cast(F.replace(text, F.lit(","), F.lit(".")), EXACT))


def read_times(
    log: FrameLog, names: list[str], local_nanoseconds: Collection[str], settings: ReadSettings, warnings: list[str]
) -> tuple[Column, list[Column]]:
    """Microseconds (null where unusable), and what orders times that are closer than that."""
    if len(names) == 1:
        name, value, kind = field(log.frame, names[0])
        parsing.check_kind(name, arrow_type(kind))
        if name in local_nanoseconds:
            return from_local(reading_of(whole_micros(value)), log.zone), [value]
        if isinstance(kind, T.TimestampType):
            return F.unix_micros(value), []
        if isinstance(kind, T.TimestampNTZType | T.DateType):
            return from_local(value.cast("timestamp_ntz"), log.zone), []
        if isinstance(kind, T.NumericType) and parsing.takes_epochs(settings):
            is_whole = isinstance(kind, T.IntegralType)
            micros, is_finer = _from_number(
                log.frame, value.cast("long") if is_whole else try_cast(value, EXACT), settings
            )
            return micros, [value] if is_finer or not is_whole else []
    texts = list(map(log.text, names))
    if parsing.has_pattern(settings):
        text = F.concat(texts[0], F.lit(" "), texts[1]) if len(texts) > 1 else texts[0]
        return _from_pattern(log.frame, ",".join(names), text, settings, warnings), []
    read = batches.applied(
        parsing.time_reader(log, names, settings, warnings), texts, {"micros": "long", "finer": "long"}
    )
    return read["micros"], [read["finer"]]


def _from_pattern(frame: DataFrame, name: str, text: Column, settings: ReadSettings, warnings: list[str]) -> Column:
    pattern = str(settings.time_format)
    try:
        frame.sparkSession.range(1).select(F.date_format(F.current_timestamp(), pattern)).collect()
        if "%" in pattern:
            raise ValueError(pattern)
    except Exception:
        raise not_a_pattern(pattern) from None
    if not letters_of(pattern) & set("XxZzOV"):
        text, pattern = F.concat(text, F.lit(" " + settings.time_zone)), pattern + " VV"
    if not lacks_year(pattern):
        return F.unix_micros(F.try_to_timestamp(text, F.lit(pattern)))

    def in_year(year: Column) -> Column:
        return F.unix_micros(F.try_to_timestamp(F.concat(year, F.lit("|"), text), F.lit("yyyy|" + pattern)))

    day = F.substring(to_local(in_year(F.lit(str(clock.LEAP_YEAR))), settings.time_zone).cast("string"), 6, 5)
    days = clock.with_years(frame.agg(F.collect_set(day)).collect()[0][0], "mdy", settings.year, name, warnings)
    years = F.create_map(*(F.lit(each) for day, date in days.items() for each in (day, date[:4])))
    return in_year(F.try_element_at(years, day) if days else F.lit(None).cast("string"))


def _from_number(frame: DataFrame, number: Column, settings: ReadSettings) -> tuple[Column, bool]:
    """As `epochs.scaled`. Also says whether any number is in nanoseconds."""
    power = F.floor(F.log10(F.greatest(F.abs(number.cast("double")), F.lit(1.0))))
    powers = Counter[int](dict(frame.where(number.isNotNull()).groupBy(power).count().collect()))
    common = epochs.common_size(powers, settings)
    size = F.abs(number) if common is None else F.lit(common)
    micros = try_cast(F.floor(try_cast(number, "decimal(30,0)") / 1000), "long")
    for limit, places in reversed(epochs.UNITS[:-1]):
        micros = F.when(size < limit, try_cast(F.try_multiply(number, F.lit(10**places)), "long")).otherwise(micros)
    return micros, 10.0 ** max(powers, default=0) >= epochs.UNITS[-2][0]
