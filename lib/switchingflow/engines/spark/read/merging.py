"""One table from parts whose columns differ, in the types that `switchingflow.io.tables.merging` settles."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from switchingflow.engines.spark.columns import arrow_type, column
from switchingflow.engines.spark.read.instants import from_local, iso_text
from switchingflow.engines.spark.runtime.compat import try_cast
from switchingflow.errors import UserError
from switchingflow.io.tables.merging import LARGEST_EXACT_DOUBLE, Holding, common_kind


class Field(NamedTuple):
    name: str
    value: Column
    kind: T.DataType


def leaves(frame: DataFrame) -> Iterator[Field]:
    """The columns, with each struct as its fields."""

    def below(parent: Field) -> Iterator[Field]:
        if not isinstance(parent.kind, T.StructType):
            yield parent
            return
        for each in parent.kind:
            yield from below(Field(f"{parent.name}.{each.name}", parent.value[each.name], each.dataType))

    for each in frame.schema:
        yield from below(Field(each.name, column(each.name), each.dataType))


def with_leaves(frame: DataFrame, values: dict[str, Column]) -> DataFrame:
    """Replaces the leaves of these names."""

    def rebuilt(name: str, value: Column, kind: T.DataType) -> Column:
        if not isinstance(kind, T.StructType) or not any(each.startswith(name + ".") for each in values):
            return values.get(name, value)
        members = (rebuilt(f"{name}.{each.name}", value[each.name], each.dataType).alias(each.name) for each in kind)
        return F.when(value.isNotNull(), F.struct(*members))

    if not values:
        return frame
    return frame.select(
        *(rebuilt(each.name, column(each.name), each.dataType).alias(each.name) for each in frame.schema)
    )


def merged(parts: list[DataFrame], zone: str) -> DataFrame:
    """Columns match by name, and one that a part lacks is null there."""
    if len(parts) == 1:
        return parts[0]
    by_name: dict[str, dict[int, Field]] = {}
    for number, part in enumerate(parts):
        for leaf in leaves(part):
            by_name.setdefault(leaf.name.lower(), {})[number] = leaf
    differing = [found for found in by_name.values() if len({leaf.kind.simpleString() for leaf in found.values()}) > 1]
    facts = [
        _facts(part, [found[number] for found in differing if number in found]) for number, part in enumerate(parts)
    ]
    changes: list[dict[str, Column]] = [{} for _ in parts]
    for found in differing:
        holdings = {number: Holding(arrow_type(leaf.kind), *facts[number][leaf.name]) for number, leaf in found.items()}
        kind = from_arrow_type(common_kind(found[min(found)].name, list(holdings.values())), True)
        for number, leaf in found.items():
            value = _converted(leaf, kind, zone) if holdings[number].filled else F.lit(None)
            changes[number][leaf.name] = value.cast(kind)
    try:
        return functools.reduce(
            lambda left, right: left.unionByName(right, allowMissingColumns=True), map(with_leaves, parts, changes)
        )
    except Exception as error:
        raise UserError(f"the input's files have columns that do not match: {str(error).splitlines()[0]}") from None


def _facts(part: DataFrame, fields: list[Field]) -> dict[str, T.Row]:
    """Of each: whether it has any value, any with a fraction, and any too large for a double."""

    def of(leaf: Field) -> Column:
        fractional = huge = F.lit(False)
        if isinstance(leaf.kind, T.FractionalType):
            fractional = ~F.isnan(leaf.value) & ~try_cast(leaf.value, "long").eqNullSafe(leaf.value)
        elif isinstance(leaf.kind, T.IntegralType):
            huge = ~leaf.value.between(-LARGEST_EXACT_DOUBLE, LARGEST_EXACT_DOUBLE)
        tests = {"filled": leaf.value.isNotNull(), "fractional": fractional, "huge": huge}
        return F.struct(*(F.bool_or(test).alias(name) for name, test in tests.items()))

    return dict(zip((leaf.name for leaf in fields), part.agg(*map(of, fields)).collect()[0])) if fields else {}


def _converted(leaf: Field, kind: T.DataType, zone: str) -> Column:
    if isinstance(kind, T.LongType):
        return try_cast(leaf.value, "long")
    if isinstance(kind, T.TimestampType):
        return _instant(leaf, zone)
    return _text(leaf) if isinstance(kind, T.StringType) else leaf.value


def _instant(leaf: Field, zone: str) -> Column:
    if isinstance(leaf.kind, T.TimestampType):
        return leaf.value
    return F.timestamp_micros(from_local(leaf.value.cast("timestamp_ntz"), zone))


def _text(leaf: Field) -> Column:
    if isinstance(leaf.kind, T.TimestampType):
        return F.concat(iso_text(F.unix_micros(leaf.value)), F.lit("Z"))
    if isinstance(leaf.kind, T.FloatType | T.DoubleType):
        whole = try_cast(leaf.value, "long")
        return F.when(whole == leaf.value, whole.cast("string")).when(~F.isnan(leaf.value), leaf.value.cast("string"))
    return leaf.value
