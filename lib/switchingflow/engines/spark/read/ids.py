"""Users, actions and attributes as text, by the rules of `switchingflow.io.tables.ids`."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.engines.spark.read.fields import field
from switchingflow.engines.spark.read.instants import reading_of
from switchingflow.engines.spark.runtime.compat import parallelism, try_cast
from switchingflow.io.tables.ids import MAYBE_DECOMPOSED, NOT_TEXT, UUID_BYTES, WHOLE_FLOAT, doubts


@dataclass(frozen=True)
class Spelling:
    """The differences of spelling to undo. Each costs time, so one that a log does not have is left out."""

    whole_floats: bool = True
    decomposed: bool = True


ANY, EXACT = Spelling(), Spelling(False, False)


def as_text(frame: DataFrame, name: str, spelling: Spelling = ANY) -> Column:
    """An id as text, or null if it is blank. 12.0 is 12: a table with a missing id often holds its ids as floats."""
    _, value, kind = field(frame, name)
    text = value.cast("string")
    if isinstance(kind, T.FloatType | T.DoubleType):
        whole = try_cast(value, "long")
        text = F.when(whole == value, whole.cast("string")).when(~F.isnan(value), text)
    elif isinstance(kind, T.BinaryType):
        text = _of_bytes(value)
    elif isinstance(kind, T.TimestampType):  # a cast would show it in the session's zone
        text = reading_of(F.unix_micros(value)).cast("string")
    text = F.when(F.trim(text) != "", F.trim(text))
    if isinstance(kind, T.StringType | T.DecimalType) and spelling.whole_floats:
        text = _without_fraction(text)
    if isinstance(kind, T.StringType) and spelling.decomposed:
        composed = F.pandas_udf(_composed, T.StringType())  # type: ignore[call-overload]
        text = F.coalesce(composed(F.when(text.rlike(MAYBE_DECOMPOSED), text)), text)
    return text


def _of_bytes(content: Column) -> Column:
    """As `ids.of_bytes`."""
    text, digits = content.cast("string"), F.lower(F.hex(content))
    as_uuid = F.regexp_replace(digits, "(.{8})(.{4})(.{4})(.{4})(.{12})", "$1-$2-$3-$4-$5")
    spelled = F.when(F.length(content) == UUID_BYTES, as_uuid).otherwise(F.concat(F.lit("0x"), digits))
    return F.when(text.rlike(NOT_TEXT), spelled).otherwise(text)


def _without_fraction(text: Column) -> Column:
    return F.when(text.endswith(".0"), F.regexp_replace(text, WHOLE_FLOAT, "$1")).otherwise(text)


def _composed(texts: pd.Series) -> pd.Series:
    return texts.astype("string").str.normalize("NFC")


def is_text(frame: DataFrame, name: str) -> bool:
    return isinstance(field(frame, name).kind, T.StringType | T.DecimalType)


def survey(frame: DataFrame, names: list[str], exact: bool) -> tuple[Spelling, list[str]]:
    """What these text columns need, and warnings of ids that look like one, in one pass."""
    if not names:
        return EXACT, []
    texts = F.array(*(as_text(frame, name, EXACT) for name in names))
    text = F.col("text")
    distinct = frame.select(F.posexplode(texts).alias("column", "text")).where(text.isNotNull()).distinct()
    alike = distinct.coalesce(parallelism(frame.sparkSession)).groupBy("column", F.lower(_without_fraction(text)))
    groups = alike.agg(
        F.struct(F.min(text).alias("one"), F.max(text).alias("other")).alias("pair"),
        F.bool_or(text.rlike(MAYBE_DECOMPOSED)).alias("decomposed"),
    )
    differ, is_float = F.col("pair.one") != F.col("pair.other"), F.col("pair.other").rlike(WHOLE_FLOAT)
    rows = groups.groupBy("column").agg(
        F.bool_or(is_float).alias("whole_floats"),
        F.bool_or("decomposed").alias("decomposed"),
        F.min(F.when(differ & is_float, F.col("pair"))).alias("floats"),
        F.min(F.when(differ & ~is_float, F.col("pair"))).alias("cases"),
    )
    found, warnings = sorted(rows.collect()), []
    for row in found:
        warnings += doubts(names[row.column], row.floats, row.cases, exact)
    needed = Spelling(any(row.whole_floats for row in found), any(row.decomposed for row in found))
    return EXACT if exact else needed, warnings
