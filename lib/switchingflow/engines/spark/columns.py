"""A DataFrame's columns, and their types in Arrow."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type


def column(name: str) -> Column:
    """Refers to a column by its literal name, which may hold dots or backticks."""
    return F.col("`" + name.replace("`", "``") + "`")


def arrow_type(kind: T.DataType) -> pa.DataType:
    """A type that Arrow lacks counts as binary, which no rule looks into."""
    if isinstance(kind, T.StructType):
        return pa.struct([(each.name, arrow_type(each.dataType)) for each in kind])
    if isinstance(kind, T.ArrayType):
        return pa.list_(arrow_type(kind.elementType))
    if isinstance(kind, T.MapType):
        return pa.map_(arrow_type(kind.keyType), arrow_type(kind.valueType))
    if isinstance(kind, T.TimestampType):
        return pa.timestamp("us", "UTC")
    try:
        found = to_arrow_type(kind)
    except TypeError:
        return pa.binary()
    return pa.binary() if pa.types.is_nested(found) else found


def arrow_schema(frame: DataFrame) -> pa.Schema:
    return pa.schema(arrow_type(frame.schema))


def spark_schema(schema: pa.Schema, source: T.StructType | None = None) -> T.StructType:
    """A column keeps the type that it has in the `source`, if Arrow has the same for it, since Arrow lacks some."""
    known = {(each.name, arrow_type(each.dataType)): each.dataType for each in source or ()}
    kinds = (known[key] if key in known else from_arrow_type(key[1], True) for key in zip(schema.names, schema.types))
    return T.StructType([T.StructField(name, kind) for name, kind in zip(schema.names, kinds)])


class Field(NamedTuple):
    name: str
    value: Column
    kind: T.DataType


def leaves(frame: DataFrame) -> Iterator[Field]:
    """Yields the columns, and in place of each struct its members."""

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
