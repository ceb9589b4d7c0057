"""Lines of JSON as columns, in the types that Spark would give them. A first pass finds those, and a second parses."""

from __future__ import annotations

import ast
import contextlib
import functools
import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from switchingflow.errors import UserError
from switchingflow.io.tables.columns import PROBLEM, RAW
from switchingflow.io.text.dialect import distinct, folded
from switchingflow.options import ReadSettings

# An object with more keys than this has data for keys.
MOST_NESTED_FIELDS = 200
# Every row has a cell in every column, so with more than this many, the rare keys share one column of JSON text.
MOST_COLUMNS, OTHER_KEYS = 2000, "other_keys"
FIRST_LINES, LEAST_SHARE = 1000, 0.01  # a key is rare if a smaller share of the first lines has it
MOST_LEVELS = 20  # what lies deeper stays JSON text: Arrow, Parquet and Spark all limit a column's depth
MOST_BRACKETS = 200  # a line that has this many open at once is rejected, since parsers recurse
PIECE_BYTES = 2**18  # Arrow's search for types takes memory by the square of what it is given, if keys are ever new
SPARSE = 20  # columns of this many times their text's size are mostly empty, and Python is then the faster
MOST_DECIMAL_DIGITS = 38
LONG_DIGITS = 20


class _Real(str):
    """A number with a fraction, as it was written: in a column of text, 250.00 must stay so."""


class Keys(NamedTuple):
    """Those that stay columns in a log that has too many."""

    common: frozenset[str]
    named: frozenset[str]  # folded: what options name, or may name

    def gathered(self, record: dict[str, Any]) -> dict[str, Any]:
        kept = {key: value for key, value in record.items() if key in self.common or folded(key) in self.named}
        others = {key: value for key, value in record.items() if key not in kept or key == OTHER_KEYS}
        return kept | {OTHER_KEYS: _dumped(others) if others else None}


class Layout(NamedTuple):
    kind: pa.StructType
    keys: Keys | None


_DECODER = json.JSONDecoder(parse_float=_Real, parse_constant=_Real, strict=False)
# Slower, for text that may have half a surrogate pair in a key. No column can be named so.
_MENDER = json.JSONDecoder(
    parse_float=_Real,
    parse_constant=_Real,
    strict=False,
    object_pairs_hook=lambda pairs: {as_text(key): value for key, value in pairs},
)


def loads(text: str) -> Any:
    """Also takes a comma after the value, and Python's single quotes."""
    try:
        return (_MENDER if "\\ud" in text or "\\uD" in text else _DECODER).decode(text.strip().removesuffix(","))
    except (ValueError, RecursionError):
        if re.match(r"\s*\{\s*'", text):
            with contextlib.suppress(SyntaxError, TypeError, RecursionError):
                return _MENDER.decode(json.dumps(ast.literal_eval(text.strip())))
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


def _is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(MOST_BRACKETS):
        level = [
            each
            for holder in level
            for each in (holder.values() if isinstance(holder, dict) else holder)
            if isinstance(each, dict | list)
        ]
        if not level:
            return False
    return True


def _records(lines: pa.Array, keys: Keys | None = None) -> list[dict[str, Any] | None]:
    def record(line: str) -> dict[str, Any] | None:
        with contextlib.suppress(ValueError):
            if isinstance(found := loads(line), dict) and not (len(line) > MOST_BRACKETS and _is_too_deep(found)):
                return keys.gathered(found) if keys else found
        return None

    return list(map(record, lines.to_pylist()))


def _by_arrow(lines: pa.Array, kind: pa.StructType | None) -> pa.Table | None:
    """This is the fast way, for lines that are all objects, with one type under each key."""
    if not pc.all(pc.and_(pc.starts_with(lines, "{"), pc.ends_with(pc.ascii_rtrim_whitespace(lines), "}"))).as_py():
        return None
    long = lines.filter(pc.greater(pc.binary_length(lines), 2 * MOST_BRACKETS))
    if len(long) and pc.max(pc.add(*(pc.count_substring(long, each) for each in "{["))).as_py() > MOST_BRACKETS:
        return None
    content = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer()
    reading = pyarrow.json.ReadOptions(use_threads=False, block_size=content.size + 1)
    parsing = pyarrow.json.ParseOptions(pa.schema(kind), unexpected_field_behavior="error") if kind else None
    try:
        table = pyarrow.json.read_json(pa.BufferReader(content), reading, parsing)
        table.validate(full=True)
        table.column_names  # noqa: B018 (half a surrogate pair in a key fails here)
    except (pa.ArrowException, UnicodeError):
        return None
    return table if len(table) == len(lines) else None


def _pieces(lines: pa.Array) -> Iterator[pa.Array]:
    ends = np.cumsum(pc.binary_length(lines).to_numpy())
    cuts = [0, *np.flatnonzero(np.diff(ends // PIECE_BYTES)) + 1, len(lines)]
    return (lines[start:end] for start, end in itertools.pairwise(cuts) if end > start)


def kind_of(lines: pa.Array, keys: Keys | None = None) -> pa.StructType | None:
    """Returns what the objects among these lines hold, or None if that takes too many columns."""
    kind, is_plain = pa.struct([]), keys is None
    for piece in _pieces(lines):
        found = None
        with contextlib.suppress(OverflowError):
            if is_plain and (table := _by_arrow(piece, None)) is not None:
                found = pa.struct({name: _seen_by_arrow(table[name].combine_chunks()) for name in table.column_names})
                is_plain = table.nbytes < SPARSE * piece.nbytes
        kind = _wider(
            kind, _struct([each for each in _records(piece, keys) if each]) if found is None else found, is_top=True
        )
        if keys is None and kind.num_fields > MOST_COLUMNS:
            return None
    return kind


def _seen_by_arrow(values: pa.Array, level: int = 1) -> pa.DataType:
    kind = values.type
    if pa.types.is_nested(kind) and (level > MOST_LEVELS or kind.num_fields > MOST_NESTED_FIELDS):
        return pa.string()
    if pa.types.is_struct(kind):
        members = zip(kind, values.flatten())
        return _bounded(pa.struct({each.name: _seen_by_arrow(member, level + 1) for each, member in members}))
    if pa.types.is_list(kind):
        return pa.list_(_seen_by_arrow(values.flatten(), level + 1))
    if pa.types.is_floating(kind) and (pc.max(pc.abs(values)).as_py() or 0) >= 2**63:
        raise OverflowError  # Arrow rounds an integer that is so long
    if pa.types.is_string(kind) and not pc.any(pc.not_equal(values, "")).as_py():
        return pa.null()
    return pa.string() if pa.types.is_timestamp(kind) else kind


def _n_columns(kind: pa.DataType) -> int:
    return sum(_n_columns(kind.field(i).type) for i in range(kind.num_fields)) or 1


def _bounded(kind: pa.StructType) -> pa.DataType:
    """An object whose keys are data stays JSON text."""
    return pa.string() if kind.num_fields > MOST_NESTED_FIELDS or _n_columns(kind) > MOST_COLUMNS else kind


def _struct(records: list[dict[str, Any]], level: int = 0) -> pa.StructType:
    members: dict[str, list[Any]] = {}
    for record in records:
        for key, value in record.items():
            members.setdefault(key, []).append(value)
    return pa.struct({key: _kind(values, level + 1) for key, values in members.items()})


def _kind(values: list[Any], level: int) -> pa.DataType:
    """The empty text is a missing value of any type."""
    values = [each for each in values if each is not None and each != ""]
    types = set(map(type, values))
    if types == {dict} and level <= MOST_LEVELS:
        return _bounded(_struct(values, level))
    if types == {list} and level <= MOST_LEVELS:
        return pa.list_(_kind([item for each in values for item in each], level + 1))
    if types == {int} and not -(2**63) <= min(values) <= max(values) < 2**63:
        n_digits = max(len(str(max(map(abs, values)))), LONG_DIGITS)
        return pa.decimal128(n_digits) if n_digits <= MOST_DECIMAL_DIGITS else pa.float64()
    if _Real in types and types <= {int, _Real}:
        return pa.float64()
    return {(): pa.null(), (int,): pa.int64(), (bool,): pa.bool_()}.get(tuple(types), pa.string())


def _wider(left: pa.DataType, right: pa.DataType, is_top: bool = False) -> pa.DataType:
    if left == right or pa.null() in (left, right):
        return right if left == pa.null() else left
    if pa.types.is_struct(left) and pa.types.is_struct(right):
        members = {each.name: each.type for each in left}
        members |= {each.name: _wider(members.get(each.name, pa.null()), each.type) for each in right}
        return pa.struct(members) if is_top else _bounded(pa.struct(members))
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
    """An object stays JSON text if its keys differ only in case. One with no keys is dropped."""
    if pa.types.is_list(kind):
        item = _storable(kind.value_type)
        return None if item is None else pa.list_(item)
    if not pa.types.is_struct(kind):
        return pa.string() if kind == pa.null() else kind
    members = _members(kind)
    if len({name.lower() for name in members}) < len(members):
        return pa.string()
    return pa.struct(members) if members else None


def _joined(kinds: Iterable[pa.StructType | None], most: float) -> pa.StructType | None:
    joined = pa.struct([])
    for kind in kinds:
        if kind is None or (joined := _wider(joined, kind, is_top=True)).num_fields > most:
            return None
    return joined


def _named_in(settings: ReadSettings) -> frozenset[str]:
    options = vars(settings).items()
    paths = [
        each for name, value in options if value and re.search("_cols?$|copies", name) for each in value.split(",")
    ]
    conditions = " ".join(value for name, value in options if value and name.endswith("_where"))
    words = (each.strip("`") for each in re.findall(r"`[^`]+`|(?<![.\w])\w+", conditions))
    return frozenset(map(folded, ["time", *paths, *(each.partition(".")[0] for each in paths), *words]))


def layout_of(
    profile: Callable[[Callable[..., Any]], Iterable[Any]], head: Callable[[int], list[str]], settings: ReadSettings
) -> Layout:
    """`profile` gives a function's result for each batch of a log's lines, and `head` gives its first lines."""
    keys, kind = None, _joined(profile(kind_of), MOST_COLUMNS)
    if kind is None:
        first = _records(pa.array(head(FIRST_LINES), pa.string()))
        counts = Counter(key for record in first for key in record or ())
        common = frozenset(key for key, n in counts.items() if n >= LEAST_SHARE * len(first))
        keys = Keys(common, _named_in(settings))
        kind = _joined(profile(functools.partial(kind_of, keys=keys)), math.inf)
    if not (members := _members(kind)):
        raise UserError(f"no line of the input is a JSON object; one is {head(1)[0][:80]!r}")
    return Layout(pa.struct(members), keys)


def schema_of(kind: pa.StructType) -> pa.Schema:
    """Keys that differ only in case get names that do not."""
    named = zip(distinct([each.name for each in kind]), (each.type for each in kind))
    return pa.schema([*named, (PROBLEM, pa.string()), (RAW, pa.string())])


def parsed(lines: pa.Array, layout: Layout) -> pa.Table:
    """A line that is no object has a PROBLEM, and its text under RAW."""
    kind, keys = layout
    table, is_broken = None if keys else _by_arrow(lines, kind), np.zeros(len(lines), bool)
    if table is not None and pa.struct(table.schema) == kind:
        columns = table.columns
    else:
        records = _records(lines, keys)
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
