"""One table from parts whose columns differ in harmless ways."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.tables import ids
from switchingflow.io.tables.texts import Values, cast_text, is_number, type_name, whole
from switchingflow.io.times import instants

LARGEST_EXACT_DOUBLE = 2**53
INSTANT = pa.timestamp("us", "UTC")


class Holding(NamedTuple):
    """What one part holds in a column."""

    kind: pa.DataType
    filled: bool  # any value at all
    fractional: bool  # a number that is no 64-bit integer
    huge: bool  # an integer too large for a double


def common_kind(name: str, found: Sequence[Holding]) -> pa.DataType:
    """The type that holds every part's values."""
    found = [each for each in found if each.filled] or found
    kinds = [each.kind for each in found]
    if len(set(map(type_name, kinds))) == 1:
        return kinds[0]
    if all(map(is_number, kinds)):
        if not any(each.fractional for each in found):
            return pa.int64()
        if not (any(each.huge for each in found) or any(map(pa.types.is_decimal, kinds))):
            return pa.float64()
    if all(map(instants.is_moment, kinds)):
        return INSTANT if INSTANT in kinds else pa.timestamp("us")
    if not any(map(pa.types.is_nested, kinds)):
        return pa.string()
    if all(pa.types.is_list(kind) and not pa.types.is_nested(kind.value_type) for kind in kinds):
        return pa.list_(pa.string())
    described = " and ".join(sorted(set(map(type_name, kinds))))
    raise UserError(f"the column {name!r} is {described} in different files; give them one type")


def merged(parts: Sequence[pa.Table], zone: str) -> pa.Table:
    """Columns match by name, and one that a part lacks is null there."""
    if all(part.schema == parts[0].schema for part in parts):
        return pa.concat_tables(parts)
    columns = _matched([dict(zip(part.column_names, part.columns)) for part in parts], list(map(len, parts)), "", zone)
    return pa.concat_tables(map(pa.table, columns))


def _matched(parts: list[dict[str, Values]], lengths: list[int], above: str, zone: str) -> list[dict[str, Values]]:
    spelling: dict[str, str] = {}
    for name in (name for part in parts for name in part):
        spelling.setdefault(name.lower(), name)
    parts = [{spelling[name.lower()]: values for name, values in part.items()} for part in parts]
    columns = {
        name: _alike([part.get(name, pa.nulls(n)) for part, n in zip(parts, lengths)], above + name, zone)
        for name in spelling.values()
    }
    return [{name: values[i] for name, values in columns.items()} for i in range(len(parts))]


def _alike(parts: list[Values], name: str, zone: str) -> list[Values]:
    kinds = {part.type for part in parts} - {pa.null()}
    if len(kinds) > 1 and all(map(pa.types.is_struct, kinds)):
        structs = list(map(whole, parts))
        members = [{} if each.type == pa.null() else dict(zip(each.type.names, each.flatten())) for each in structs]
        found = _matched(members, list(map(len, parts)), name + ".", zone)
        return [
            pa.StructArray.from_arrays(list(map(whole, each.values())), list(each), mask=struct.is_null())
            for each, struct in zip(found, structs)
        ]
    if len(kinds) > 1:
        parts = [_iso_text(part) if getattr(part.type, "unit", None) == "ns" else part for part in parts]
        kinds = {common_kind(name, [_holding(part) for part in parts if part.type != pa.null()])}
    kind = kinds.pop() if kinds else pa.null()
    return [part if part.type == kind else _converted(part, kind, zone) for part in parts]


def _holding(values: Values) -> Holding:
    fractional = huge = False
    if pa.types.is_integer(values.type):
        huge = any(abs(each or 0) > LARGEST_EXACT_DOUBLE for each in pc.min_max(values).as_py().values())
    elif is_number(values.type):
        try:
            _without_nan(values).cast(pa.int64())
        except pa.ArrowInvalid:
            fractional = True
    return Holding(values.type, values.null_count < len(values), fractional, huge)


def _without_nan(values: Values) -> Values:
    return pc.if_else(pc.is_nan(values), None, values) if pa.types.is_floating(values.type) else values


def _iso_text(moments: Values) -> Values:
    texts = moments.cast(pa.timestamp(moments.type.unit)).cast(pa.string())
    return pc.binary_join_element_wise(texts, "Z" if moments.type.tz else "", "")


def _converted(values: Values, kind: pa.DataType, zone: str) -> Values:
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if kind == INSTANT:
        return instants.instants_of(values, zone).cast(kind)
    if kind == pa.string():
        if values.type == INSTANT:
            return _iso_text(values)
        return ids.written(whole(values)) if pa.types.is_floating(values.type) else cast_text(values)
    if pa.types.is_list(kind) and kind.value_type == pa.string():
        lists = pa.concat_arrays([whole(values)])
        return pa.ListArray.from_arrays(lists.offsets, cast_text(lists.values), mask=lists.is_null())
    return (_without_nan(values) if kind == pa.int64() else values).cast(kind)
