"""Columns by the names that users give them, and nested fields by dotted path."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.errors import UserError
from switchingflow.io.dialect import folded
from switchingflow.options import flag
from switchingflow.spark.columns import PREFIX, column

MOST_NAMES_SHOWN = 60


class Field(NamedTuple):
    name: str  # as the table spells it
    value: Column
    kind: T.DataType


def _members(parent: Field | None, fields: Iterable[T.StructField]) -> Iterator[Field]:
    """Each field, and those below it."""
    for each in fields:
        if parent:
            found = Field(f"{parent.name}.{each.name}", parent.value[each.name], each.dataType)
        else:
            found = Field(each.name, column(each.name), each.dataType)
        yield found
        if isinstance(each.dataType, T.StructType):
            yield from _members(found, each.dataType.fields)


def _entry(parent: Field, path: str) -> Field | None:
    """Below a map, a list or JSON text, whose keys the schema does not list."""
    key, _, rest = path.partition(".")
    name, kind = f"{parent.name}.{key}", parent.kind
    if isinstance(kind, T.StringType):
        entries = F.from_json(parent.value, "map<string,string>")
        deeper = _entry(Field(name, F.try_element_at(entries, F.lit(key)), kind), rest) if rest else None
        dotted = F.try_element_at(entries, F.lit(path))
        return Field(f"{parent.name}.{path}", F.coalesce(dotted, deeper.value) if deeper else dotted, kind)
    if isinstance(kind, T.MapType) and isinstance(kind.keyType, T.StringType):
        if isinstance(kind.valueType, T.AtomicType):
            return Field(f"{parent.name}.{path}", F.try_element_at(parent.value, F.lit(path)), kind.valueType)
        found = Field(name, F.try_element_at(parent.value, F.lit(key)), kind.valueType)
    elif isinstance(kind, T.ArrayType) and key.isdecimal():
        found = Field(name, F.get(parent.value, int(key)), kind.elementType)
    else:
        return None
    if not rest:
        return found
    below = list(_members(found, found.kind.fields)) if isinstance(found.kind, T.StructType) else []
    return next(iter(_matches([found, *below], f"{parent.name}.{path}")), None)


def _matches(known: list[Field], wanted: str) -> list[Field]:
    named = [each for each in known if each.name == wanted][:1] or [
        each for each in known if folded(each.name) == folded(wanted)
    ]
    if named:
        return named
    for dot in (i for i in reversed(range(len(wanted))) if wanted[i] == "."):
        parents = [each for each in known if folded(each.name) == folded(wanted[:dot])]
        if len(parents) == 1 and (found := _entry(parents[0], wanted[dot + 1 :])):
            return [found]
    return []


def _own(frame: DataFrame) -> list[T.StructField]:
    return [each for each in frame.schema.fields if not each.name.startswith(PREFIX)]


def matching(frame: DataFrame, wanted: str) -> list[Field]:
    """By exact name, else ignoring case and spaces, else by number. A name with dots comes before a path."""
    own = _own(frame)
    if wanted.isdecimal() and wanted not in frame.columns:
        own = own[int(wanted) : int(wanted) + 1]
        wanted = own[0].name if own else wanted
    # Each field costs a call to the JVM, and wide tables have thousands.
    near = [each for each in own if folded(wanted).startswith(folded(each.name))]
    return _matches(list(_members(None, sorted(near, key=lambda each: each.name != wanted))), wanted)


def find_column(frame: DataFrame, wanted: str, option: str) -> str:
    """The name or path as the table spells it."""
    matches = matching(frame, wanted)
    if len(matches) != 1:
        names = [each.name for each in _members(None, _own(frame)) if not isinstance(each.kind, T.StructType)]
        shown = ", ".join(names[:MOST_NAMES_SHOWN]) + (", ..." if len(names) > MOST_NAMES_SHOWN else "")
        cause = "no column" if not matches else "several columns match"
        raise UserError(f"{cause} {wanted!r} (set {flag(option)}); the columns found are: {shown}")
    return matches[0].name


def field(frame: DataFrame, name: str) -> Field:
    """For a name from `find_column`."""
    return matching(frame, name)[0]


def renamed(name: str, names: dict[str, str]) -> str:
    """What a column or path is called once the top-level columns have new names."""
    top = max((old for old in names if f"{name}.".startswith(f"{old}.")), key=len)
    return names[top] + name[len(top) :]
