"""A DataFrame's columns, and their types in Arrow."""

from __future__ import annotations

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
