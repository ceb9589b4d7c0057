"""Makes one table of parts whose columns differ in harmless ways: it profiles them, picks the types, and converts."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.tables import ids
from switchingflow.io.tables.texts import Values, cast_text, is_number, type_name, whole
from switchingflow.io.times import instants

LARGEST_EXACT_DOUBLE = 2**53
INSTANT = pa.timestamp("us", "UTC")


class ColumnProfile(NamedTuple):
    """What some rows of one part hold in a column."""

    name: str
    kind: pa.DataType
    filled: bool  # any value at all
    fractional: bool  # a number that is no 64-bit integer
    huge: bool  # an integer too large for a double
    members: Sequence[ColumnProfile]  # of a struct


def merged(parts: Sequence[pa.Table], zone: str) -> pa.Table:
    """Columns match by name, and one that a part lacks is null there."""
    if all(part.schema == parts[0].schema for part in parts):
        return pa.concat_tables(parts)
    schema = common_schema([part.schema for part in parts], lambda i, names: profiles_of(parts[i].select(names)))
    return pa.concat_tables(pa.table(_columns(part, schema, zone), schema) for part in parts)


def common_schema(
    schemas: Sequence[pa.Schema], profile: Callable[[int, list[str]], Iterable[ColumnProfile]]
) -> pa.Schema:
    """`profile` gets a part's number and the names of its columns whose types clash with another part's."""
    kinds: dict[str, set[pa.DataType]] = {}
    for each in itertools.chain(*schemas):
        kinds.setdefault(each.name.lower(), set()).add(each.type)
    clashing = {
        name for name, own in kinds.items() if not all(itertools.starmap(agree, itertools.combinations(own, 2)))
    }
    profiles: list[ColumnProfile] = []
    for number, schema in enumerate(schemas):
        profiles += profiles_of(schema.empty_table())
        if names := [name for name in schema.names if name.lower() in clashing]:
            profiles += profile(number, names)
    return pa.schema(_common_fields(profiles, ""))


def agree(left: pa.DataType, right: pa.DataType) -> bool:
    """Says whether the types are the same, but for members that only one of them has."""
    if not (pa.types.is_struct(left) and pa.types.is_struct(right)):
        return left == right
    members = {each.name.lower(): each.type for each in right}
    return all(agree(each.type, members.get(each.name.lower(), each.type)) for each in left)


def profiles_of(table: pa.Table) -> list[ColumnProfile]:
    return list(map(_profile, table.column_names, table.columns))


def _profile(name: str, values: Values) -> ColumnProfile:
    kind, fractional, huge = values.type, False, False
    if pa.types.is_integer(kind):
        huge = any(abs(each or 0) > LARGEST_EXACT_DOUBLE for each in pc.min_max(values).as_py().values())
    elif is_number(kind):
        try:
            _without_nan(values).cast(pa.int64())
        except pa.ArrowInvalid:
            fractional = True
    members = list(map(_profile, kind.names, values.flatten())) if pa.types.is_struct(kind) else []
    return ColumnProfile(name, kind, values.null_count < len(values), fractional, huge, members)


def _common_fields(profiles: Iterable[ColumnProfile], above: str) -> dict[str, pa.DataType]:
    by_name: dict[str, list[ColumnProfile]] = {}
    for each in profiles:
        by_name.setdefault(each.name.lower(), []).append(each)
    return {same[0].name: _common_kind(above + same[0].name, same) for same in by_name.values()}


def _common_kind(name: str, profiles: Sequence[ColumnProfile]) -> pa.DataType:
    """Returns the type that holds every part's values."""
    typed = [each for each in profiles if each.kind != pa.null()] or profiles
    if len({each.kind for each in typed}) > 1 and all(pa.types.is_struct(each.kind) for each in typed):
        return pa.struct(_common_fields((member for each in typed for member in each.members), name + "."))
    filled = [each for each in typed if each.filled] or typed
    kinds = [each.kind for each in filled]
    if len(set(kinds)) > 1 and any(map(is_nanoseconds, kinds)):
        kinds = [pa.string() if is_nanoseconds(kind) else kind for kind in kinds]  # text loses no digit
    if len(set(map(type_name, kinds))) == 1:
        return kinds[0]
    if all(map(is_number, kinds)):
        if not any(each.fractional for each in filled):
            return pa.int64()
        if not (any(each.huge for each in filled) or any(map(pa.types.is_decimal, kinds))):
            return pa.float64()
    if all(map(instants.is_moment, kinds)):
        return INSTANT if INSTANT in kinds else pa.timestamp("us")
    if not any(map(pa.types.is_nested, kinds)):
        return pa.string()
    if all(pa.types.is_list(kind) and not pa.types.is_nested(kind.value_type) for kind in kinds):
        return pa.list_(pa.string())
    described = " and ".join(sorted(set(map(type_name, kinds))))
    raise UserError(f"the column {name!r} is {described} in different files; give them one type")


def is_nanoseconds(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) and kind.unit == "ns"


def _columns(table: pa.Table, fields: Iterable[pa.Field], zone: str) -> list[Values]:
    columns = {name.lower(): values for name, values in zip(table.column_names, table.columns)}
    return [converted(columns.get(each.name.lower(), pa.nulls(len(table))), each.type, zone) for each in fields]


def _without_nan(values: Values) -> Values:
    return pc.if_else(pc.is_nan(values), None, values) if pa.types.is_floating(values.type) else values


def iso_text(moments: Values) -> Values:
    texts = moments.cast(pa.timestamp(moments.type.unit)).cast(pa.string())
    return pc.binary_join_element_wise(texts, "Z" if moments.type.tz else "", "")


def converted(values: Values, kind: pa.DataType, zone: str) -> Values:
    """`kind` is the column's type in the common schema."""
    if values.type == kind:
        return values
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if pa.types.is_struct(kind):
        members = _columns(pa.table(values.flatten(), values.type.names), kind, zone)
        return pa.StructArray.from_arrays(list(map(whole, members)), fields=list(kind), mask=whole(values.is_null()))
    if kind == INSTANT:
        return instants.instants_of(values, zone).cast(kind)
    if kind == pa.string():
        if values.type == INSTANT or is_nanoseconds(values.type):
            return iso_text(values)
        return ids.written(whole(values)) if pa.types.is_floating(values.type) else cast_text(values)
    if pa.types.is_list(kind) and kind.value_type == pa.string():
        lists = pa.concat_arrays([whole(values)])
        return pa.ListArray.from_arrays(lists.offsets, cast_text(lists.values), mask=lists.is_null())
    return (_without_nan(values) if kind == pa.int64() else values).cast(kind)
