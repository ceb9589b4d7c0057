"""Counts of a log's rows, for all that is asked of it before it is shuffled."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from switchingflow.data.hashing import each_hashed
from switchingflow.data.sequences import TARGET
from switchingflow.engines.spark.columns import ACTION, ID, ROLE, TIME
from switchingflow.engines.spark.runtime.compat import to_arrow
from switchingflow.io.tables.columns import PROBLEM
from switchingflow.io.tables.texts import whole

FEW_ACTIONS = 200_000


def _signs(text: Column) -> dict[str, Column]:
    odd = text.endswith(".0") | (F.octet_length(text) != F.length(text))
    return {"odd": odd, "upper": text != F.lower(text), "lower": text != F.upper(text)}


def totals(marks: Mapping[str, Column]) -> list[Column]:
    """The `count` of rows, three of their times, and the count of each mark."""
    times = [F.min(TIME).alias("first"), F.max(TIME).alias("last"), F.first(TIME).alias("any")]
    return [F.count("*").alias("count"), *times, *(F.count_if(mark).alias(name) for name, mark in marks.items())]


def take(
    frame: DataFrame, uses: Sequence[str] = (), texts: Sequence[str] = (), marks: Mapping[str, Column] | None = None
) -> pa.Table | None:
    """The `totals` by role, problem, action and the columns `uses`; None if there are too many actions.

    It also notes what `needs_survey` asks about the columns `texts`.
    """
    signs = [F.bool_or(sign).alias(f"{text} {name}") for text in texts for name, sign in _signs(F.col(text)).items()]
    counts = frame.groupBy(ROLE, *uses, PROBLEM, ACTION).agg(*totals(marks or {}), *signs)
    found = to_arrow(counts.withColumn(ID, F.xxhash64(ACTION)).limit(FEW_ACTIONS + 1))
    return found if len(found) <= FEW_ACTIONS else None


def of_table(rows: pa.Table, uses: Sequence[str], texts: Sequence[str], marks: Sequence[str]) -> pa.Table | None:
    """`take`, for rows in Arrow that are all targets. The `marks` are columns of theirs."""
    made = {"count": ([], "count_all"), "first": (TIME, "min"), "last": (TIME, "max"), "any": (TIME, "one")}
    found = _grouped(rows, [*uses, PROBLEM, ACTION], made | {mark: (mark, "sum") for mark in marks})
    alike = {ROLE: TARGET}
    for text in texts:
        own = rows[text]
        odd = pc.or_(pc.ends_with(own, ".0"), pc.invert(pc.string_is_ascii(own)))
        alike[f"{text} odd"] = bool(pc.any(odd).as_py())
        alike[f"{text} upper"], alike[f"{text} lower"] = pc.ascii_lower(own) != own, pc.ascii_upper(own) != own
    for name, value in alike.items():
        found = found.append_column(name, pa.repeat(value, len(found)))
    return found.append_column(ID, pa.array(each_hashed(whole(found[ACTION])))) if len(found) <= FEW_ACTIONS else None


def added(uses: Sequence[str], one: pa.Table | None, other: pa.Table | None) -> pa.Table | None:
    """The census of the rows of both."""
    if one is None or other is None:
        return None
    by, times = [ROLE, *uses, PROBLEM, ACTION, ID], {"first": "min", "last": "max", "any": "one"}
    ways = {each.name: "any" if each.type == pa.bool_() else "sum" for each in one.schema if each.name not in by}
    both = pa.concat_tables([one, other], promote_options="default")
    found = _grouped(both, by, {name: (name, way) for name, way in (ways | times).items()})
    return found if len(found) <= FEW_ACTIONS else None


def _grouped(rows: pa.Table, by: list[str], made: Mapping[str, tuple[Any, str]]) -> pa.Table:
    """In one thread, since Spark runs a task a core."""
    return rows.group_by(by, use_threads=False).aggregate(list(made.values())).rename_columns([*by, *made])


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
