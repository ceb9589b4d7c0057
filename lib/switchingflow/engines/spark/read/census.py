"""One pass that counts a log's rows for all that is asked of it before it is shuffled."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from switchingflow.engines.spark.columns import ACTION, ID
from switchingflow.engines.spark.runtime.compat import to_arrow
from switchingflow.io.tables.columns import PROBLEM

FEW_ACTIONS = 200_000


def _signs(text: Column) -> dict[str, Column]:
    odd = text.endswith(".0") | (F.octet_length(text) != F.length(text))
    return {"odd": odd, "upper": text != F.lower(text), "lower": text != F.upper(text)}


def take(
    frame: DataFrame, by: Sequence[str], texts: Sequence[str] = (), totals: Sequence[Column] = ()
) -> pa.Table | None:
    """The `count` of rows by problem, action and the columns `by`; None if there are too many actions.

    It also notes what `needs_survey` asks about the columns `texts`, and any further `totals`.
    """
    signs = [F.bool_or(sign).alias(f"{text} {name}") for text in texts for name, sign in _signs(F.col(text)).items()]
    counts = frame.groupBy(*by, PROBLEM, ACTION).agg(F.count("*").alias("count"), *signs, *totals)
    found = to_arrow(counts.withColumn(ID, F.xxhash64(ACTION)).limit(FEW_ACTIONS + 1))
    return found if len(found) <= FEW_ACTIONS else None


def needs_survey(census: pa.Table, text: str) -> bool:
    """False where no two values of the column can be spellings of one id."""
    if text == ACTION:
        names = census[ACTION].unique().drop_null().to_pylist()
        is_odd = any(name.endswith(".0") or not unicodedata.is_normalized("NFC", name) for name in names)
        return is_odd or len({name.lower() for name in names}) < len(names)
    odd, upper, lower = (bool(pc.any(census[f"{text} {name}"]).as_py()) for name in ("odd", "upper", "lower"))
    return odd or (upper and lower)


def summed(census: pa.Table, by: Sequence[str]) -> pa.Table:
    return census.group_by(list(by)).aggregate([("count", "sum")]).rename_columns({"count_sum": "count"})
