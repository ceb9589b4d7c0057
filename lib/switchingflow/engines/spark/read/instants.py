"""Between microseconds and clock readings, without the session's zone."""

from __future__ import annotations

from pyspark.sql import Column
from pyspark.sql import functions as F

EPOCH = "1970-01-01"


def reading_of(micros: Column) -> Column:
    """What a clock in UTC shows, as a timestamp with no zone."""
    return F.lit(EPOCH).cast("timestamp_ntz") + (micros.cast("decimal(24,0)") / 1_000_000).cast("interval second")


def to_local(micros: Column, zone: str) -> Column:
    return F.convert_timezone(F.lit("UTC"), F.lit(zone), reading_of(micros))


def from_local(moment: Column, zone: str) -> Column:
    since_epoch = F.convert_timezone(F.lit(zone), F.lit("UTC"), moment) - F.lit(EPOCH).cast("timestamp_ntz")
    return (since_epoch.cast("interval second").cast("decimal(24,6)") * 1_000_000).cast("long")


def whole_micros(nanos: Column) -> Column:
    return F.call_function("div", nanos - F.pmod(nanos, F.lit(1000)), F.lit(1000))


def iso_text(micros: Column) -> Column:
    """With six digits after the seconds, and no zone."""
    fraction = F.pmod(micros, F.lit(1_000_000))
    return F.concat(reading_of(micros - fraction).cast("string"), F.lit("."), F.lpad(fraction.cast("string"), 6, "0"))
