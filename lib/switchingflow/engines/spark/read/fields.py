"""A DataFrame's columns and nested fields, found by the rules of `switchingflow.io.tables.fields`."""

from __future__ import annotations

from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from switchingflow.engines.spark.columns import column
from switchingflow.io.tables import fields, pairs


class Field(NamedTuple):
    name: str  # as the table spells it
    value: Column
    kind: T.DataType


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


def find_column(frame: DataFrame, wanted: str, option: str) -> str:
    return fields.find_column(arrow_schema(frame), wanted, option)


def field(frame: DataFrame, name: str) -> Field:
    """For a name from `find_column`."""
    path = fields.path_of(arrow_schema(frame), name)
    (_, top), *steps = path.steps
    value, kind = column(top), frame.schema[top].dataType
    for way, key in steps:
        if isinstance(kind, T.StructType):
            value, kind = value[key], kind[key].dataType
        elif isinstance(kind, T.MapType):
            value, kind = F.try_element_at(value, F.lit(key)), kind.valueType
        elif isinstance(kind, T.ArrayType) and way == "pair":
            value, kind = _in_pairs(value, kind, key)
        elif isinstance(kind, T.ArrayType):
            value, kind = F.get(value, int(key)), kind.elementType
        elif way == "json":
            value = _in_json(value, key)
    return Field(path.name, value, kind)


def _in_pairs(lists: Column, kind: T.ArrayType, key: str) -> tuple[Column, T.DataType]:
    members = pairs.members(arrow_type(kind))
    assert members and isinstance(kind.elementType, T.StructType)
    name, value = members
    return F.get(F.filter(lists, lambda pair: pair[name] == key), 0)[value], kind.elementType[value].dataType


def _in_json(text: Column, path: str) -> Column:
    key, _, rest = path.partition(".")
    dotted = _member(text, path)
    return F.coalesce(dotted, _in_json(_member(text, key), rest)) if rest else dotted


def _member(text: Column, key: str) -> Column:
    """Of an object, or of a list of pairs."""

    def held(pair: Column, spellings: tuple[str, ...]) -> Column:
        return F.coalesce(*(F.try_element_at(pair, F.lit(each)) for each in spellings))

    def member(json: Column) -> Column:
        named = F.filter(F.from_json(json, "array<map<string,string>>"), lambda pair: held(pair, pairs.NAMES) == key)
        in_list = F.get(F.transform(named, lambda pair: held(pair, pairs.VALUES)), 0)
        in_object = F.try_element_at(F.from_json(json, "map<string,string>"), F.lit(key))
        return F.when(json.rlike(r"^\s*\["), in_list).otherwise(in_object)

    # Through a lambda the plan holds `text` once, and not three times for each step of the path.
    return F.get(F.transform(F.array(text), member), 0)
