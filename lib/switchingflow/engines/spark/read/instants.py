"""Converts between microseconds and naive timestamps, without the session's zone."""

from __future__ import annotations

from pyspark.sql import Column
from pyspark.sql import functions as F

EPOCH = "1970-01-01"


def naive(micros: Column) -> Column:
    """Returns what a clock in UTC shows."""
    return F.lit(EPOCH).cast("timestamp_ntz") + (micros.cast("decimal(24,0)") / 1_000_000).cast("interval second")


def to_local(micros: Column, zone: str) -> Column:
    return F.convert_timezone(F.lit("UTC"), F.lit(zone), naive(micros))


def from_local(moment: Column, zone: str) -> Column:
    since_epoch = F.convert_timezone(F.lit(zone), F.lit("UTC"), moment) - F.lit(EPOCH).cast("timestamp_ntz")
    return (since_epoch.cast("interval second").cast("decimal(24,6)") * 1_000_000).cast("long")


def whole_micros(nanos: Column) -> Column:
    return F.call_function("div", nanos - F.pmod(nanos, F.lit(1000)), F.lit(1000))
