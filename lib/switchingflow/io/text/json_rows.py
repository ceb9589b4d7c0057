"""Lines of JSON as columns, in the types that Spark would give them. A first pass finds those, and a second parses."""

from __future__ import annotations

import ast
import contextlib
import functools
import json
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from switchingflow.errors import UserError
from switchingflow.io.tables.columns import PROBLEM, RAW
from switchingflow.io.text.dialect import distinct

# An object with more keys than this has data for keys.
MOST_NESTED_FIELDS = 200
MOST_DECIMAL_DIGITS = 38
LONG_DIGITS = 20


class _Real(str):
    """A number with a fraction, as it was written: in a column of text, 250.00 must stay so."""


_DECODER = json.JSONDecoder(parse_float=_Real, parse_constant=_Real, strict=False)


def loads(text: str) -> Any:
    """Also takes a comma after the value, and Python's single quotes."""
    try:
        return _DECODER.decode(text.strip().removesuffix(","))
    except (ValueError, RecursionError):
        if re.match(r"\s*\{\s*'", text):
            with contextlib.suppress(SyntaxError, TypeError, RecursionError):
                return _DECODER.decode(json.dumps(ast.literal_eval(text.strip())))
        raise ValueError(text) from None


def as_text(value: Any) -> str | None:
    """Text as it is, and anything else as JSON."""
    if isinstance(value, str):
        return str(value) if value.isascii() else value.encode(errors="replace").decode()  # half a surrogate pair
    return None if value is None else as_text(_dumped(value))


def _dumped(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{_dumped(key)}:{_dumped(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_dumped, value)) + "]"
    return value if isinstance(value, _Real) else json.dumps(value, ensure_ascii=False)


def _records(lines: pa.Array) -> list[dict[str, Any] | None]:
    def record(line: str) -> dict[str, Any] | None:
        with contextlib.suppress(ValueError):
            return found if isinstance(found := loads(line), dict) else None
        return None

    return list(map(record, lines.to_pylist()))


def _by_arrow(lines: pa.Array, kind: pa.StructType | None) -> pa.Table | None:
    """The fast way, for lines that are all objects, with one type under each key."""
    if not pc.all(pc.and_(pc.starts_with(lines, "{"), pc.ends_with(pc.ascii_rtrim_whitespace(lines), "}"))).as_py():
        return None
    content = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer()
    reading = pyarrow.json.ReadOptions(use_threads=False, block_size=content.size + 1)
    parsing = pyarrow.json.ParseOptions(explicit_schema=None if kind is None else pa.schema(kind))
    try:
        table = pyarrow.json.read_json(pa.BufferReader(content), reading, parsing)
        table.validate(full=True)
    except pa.ArrowException:
        return None
    return table if len(table) == len(lines) else None


def kind_of(lines: pa.Array) -> pa.StructType:
    """What the objects among these lines hold. `settled` joins the findings of several batches."""
    table = _by_arrow(lines, None)
    with contextlib.suppress(OverflowError):
        if table is not None:
            return pa.struct({name: _seen_by_arrow(table[name].combine_chunks()) for name in table.column_names})
    return _struct([each for each in _records(lines) if each])


def _seen_by_arrow(values: pa.Array) -> pa.DataType:
    kind = values.type
    if pa.types.is_struct(kind):
        return pa.struct({each.name: _seen_by_arrow(member) for each, member in zip(kind, values.flatten())})
    if pa.types.is_list(kind):
        return pa.list_(_seen_by_arrow(values.flatten()))
    if pa.types.is_floating(kind) and (pc.max(pc.abs(values)).as_py() or 0) >= 2**63:
        raise OverflowError  # Arrow rounds an integer that is so long
    if pa.types.is_string(kind) and not pc.any(pc.not_equal(values, "")).as_py():
        return pa.null()
    return pa.string() if pa.types.is_timestamp(kind) else kind


def _struct(records: list[dict[str, Any]]) -> pa.StructType:
    members: dict[str, list[Any]] = {}
    for record in records:
        for key, value in record.items():
            members.setdefault(key, []).append(value)
    return pa.struct({key: _kind(values) for key, values in members.items()})


def _kind(values: list[Any]) -> pa.DataType:
    """The empty text is a missing value of any type."""
    values = [each for each in values if each is not None and each != ""]
    types = set(map(type, values))
    if types == {dict}:
        return _struct(values)
    if types == {list}:
        return pa.list_(_kind([item for each in values for item in each]))
    if types == {int} and not -(2**63) <= min(values) <= max(values) < 2**63:
        n_digits = max(len(str(max(map(abs, values)))), LONG_DIGITS)
        return pa.decimal128(n_digits) if n_digits <= MOST_DECIMAL_DIGITS else pa.float64()
    if _Real in types and types <= {int, _Real}:
        return pa.float64()
    return {(): pa.null(), (int,): pa.int64(), (bool,): pa.bool_()}.get(tuple(types), pa.string())


def _wider(left: pa.DataType, right: pa.DataType) -> pa.DataType:
    if left == right or pa.null() in (left, right):
        return right if left == pa.null() else left
    if pa.types.is_struct(left) and pa.types.is_struct(right):
        members = {each.name: each.type for each in left}
        return pa.struct(members | {each.name: _wider(members.get(each.name, pa.null()), each.type) for each in right})
    if pa.types.is_list(left) and pa.types.is_list(right):
        return pa.list_(_wider(left.value_type, right.value_type))
    if all(kind in (pa.int64(), pa.float64()) or pa.types.is_decimal(kind) for kind in (left, right)):
        return pa.float64() if pa.float64() in (left, right) else max(left, right, key=_n_digits)
    return pa.string()


def _n_digits(kind: pa.DataType) -> int:
    return getattr(kind, "precision", 0)


def _members(kind: pa.StructType) -> dict[str, pa.DataType]:
    found = {each.name: _storable(each.type) for each in sorted(kind, key=lambda each: each.name)}
    return {name: each for name, each in found.items() if each is not None}


def _storable(kind: pa.DataType) -> pa.DataType | None:
    """An object stays JSON text if its keys are data, or differ only in case. One with no keys is dropped."""
    if pa.types.is_list(kind):
        item = _storable(kind.value_type)
        return None if item is None else pa.list_(item)
    if not pa.types.is_struct(kind):
        return pa.string() if kind == pa.null() else kind
    members = _members(kind)
    if len(members) > MOST_NESTED_FIELDS or len({name.lower() for name in members}) < len(members):
        return pa.string()
    return pa.struct(members) if members else None


def settled(kinds: Iterable[pa.StructType], first_line: str) -> pa.StructType:
    members = _members(functools.reduce(_wider, kinds, pa.struct([])))
    if not members:
        raise UserError(f"no line of the input is a JSON object; one is {first_line[:80]!r}")
    return pa.struct(members)


def schema_of(kind: pa.StructType) -> pa.Schema:
    """Keys that differ only in case get names that do not."""
    named = zip(distinct([each.name for each in kind]), (each.type for each in kind))
    return pa.schema([*named, (PROBLEM, pa.string()), (RAW, pa.string())])


def parsed(lines: pa.Array, kind: pa.StructType) -> pa.Table:
    """A line that is no object has a PROBLEM, and its text under RAW."""
    table, is_broken = _by_arrow(lines, kind), np.zeros(len(lines), bool)
    if table is not None and pa.struct(table.schema) == kind:
        columns = table.columns
    else:
        records = _records(lines)
        is_broken = np.array([each is None for each in records], bool)
        columns = [_array([(record or {}).get(each.name) for record in records], each.type) for each in kind]
    problems = [pc.if_else(is_broken, text, None) for text in ("not a JSON object", lines)]
    return pa.table([*columns, *problems], schema_of(kind))


def _array(values: list[Any], kind: pa.DataType) -> pa.Array:
    if kind == pa.string():
        return pa.array(list(map(as_text, values)), kind)
    values = [None if each == "" else each for each in values]
    missing = pa.array([each is None for each in values], pa.bool_())
    if pa.types.is_struct(kind):
        members = [_array([(value or {}).get(each.name) for value in values], each.type) for each in kind]
        return pa.StructArray.from_arrays(members, fields=list(kind), mask=missing)
    if pa.types.is_list(kind):
        offsets = pa.array(np.cumsum([0, *(len(each or ()) for each in values)]), pa.int32())
        items = _array([item for each in values for item in each or ()], kind.value_type)
        return pa.ListArray.from_arrays(offsets, items, kind, mask=missing)
    convert: Any = float if kind == pa.float64() else Decimal if pa.types.is_decimal(kind) else None
    return pa.array([None if each is None else convert(each) for each in values] if convert else values, kind)
