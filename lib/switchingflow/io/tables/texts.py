"""Arrow arrays as text, spelled as Spark's casts spell them, and small helpers for working on them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.large import is_large

Values: TypeAlias = pa.Array | pa.ChunkedArray


def _widened(values: Values) -> Values:
    """Casts the values to a type that can hold them all in one array."""
    wide = {pa.string(): pa.large_string(), pa.binary(): pa.large_binary()}.get(values.type)
    return values.cast(wide) if wide and is_large(values) else values


def whole(values: Values) -> pa.Array:
    """Returns the values in one piece, and not dictionary-encoded."""
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if isinstance(values, pa.ChunkedArray):
        return values.chunk(0) if values.num_chunks == 1 else _widened(values).combine_chunks()
    return values


def encoded(values: Values) -> pa.DictionaryArray:
    """Returns each row as a number in a list of the distinct values."""
    if pa.types.is_nested(values.type) or pa.types.is_null(values.type):
        values = cast_text(values)
    if not len(values):  # its codes would have no chunks, which Arrow cannot join for every type
        values = pa.nulls(0, values.type)
    found = _widened(values).dictionary_encode()
    return found.combine_chunks() if isinstance(found, pa.ChunkedArray) else found


def on_distinct(function: Callable[[pa.Array], pa.Array], values: Values) -> pa.Array:
    found = encoded(values)
    return function(found.dictionary).take(found.indices)


def each_text(function: Callable[[Any], Any], texts: Values, kind: pa.DataType) -> pa.Array:
    """Calls a Python function once for each distinct text."""
    return on_distinct(lambda distinct: pa.array(map(function, distinct.to_pylist()), kind, size=len(distinct)), texts)


def fits(texts: Values, pattern: str) -> np.ndarray:
    return mask_of(pc.match_substring_regex(texts, pattern))


def mask_of(truths: Values) -> np.ndarray:
    """Null is false."""
    return (truths.fill_null(False) if truths.null_count else truths).to_numpy(zero_copy_only=False)


def only(mask: np.ndarray, function: Callable[[pa.Array], pa.Array], values: pa.Array) -> pa.Array:
    """Returns the function's results for the masked rows, and null for the others."""
    return function(values) if mask.all() else spread(function(values.filter(mask)), mask)


def where(table: pa.Table, mask: np.ndarray) -> pa.Table:
    """Copies nothing if the mask keeps every row."""
    return table if mask.all() else table.filter(mask)


def where_any(table: pa.Table, columns: Sequence[str]) -> pa.Table:
    return where(table, functools.reduce(np.logical_or, (mask_of(table[name]) for name in columns)))


def with_columns(table: pa.Table, columns: Mapping[str, Values | np.ndarray]) -> pa.Table:
    """Each of these replaces the column of its name, or is added at the end."""
    return pa.table(dict(zip(table.column_names, table.columns)) | dict(columns)) if columns else table


def decoded(table: pa.Table) -> pa.Table:
    """Turns dictionary-encoded text into plain text."""
    names = (each.name for each in table.schema if pa.types.is_dictionary(each.type))
    return with_columns(table, {name: table[name].cast(pa.string()) for name in names})


def compacted(table: pa.Table) -> pa.Table:
    """Drops the entries of dictionaries that no row uses, so that a few rows do not carry them all."""

    def used(values: pa.DictionaryArray) -> pa.DictionaryArray:
        codes = values.indices.dictionary_encode()
        return pa.DictionaryArray.from_arrays(codes.indices, values.dictionary.take(codes.dictionary), safe=False)

    names = (each.name for each in table.schema if pa.types.is_dictionary(each.type))
    return with_columns(table, {name: used(encoded(table[name])) for name in names})


def spread(values: pa.Array, mask: np.ndarray) -> pa.Array:
    return values if mask.all() else values.take(pa.array(np.cumsum(mask) - 1, mask=~mask))


def integers(values: Values) -> np.ndarray:
    """Null is 0."""
    return filled(values.cast(pa.int64()))


def filled(numbers: Values) -> np.ndarray:
    """Returns integers of their own width, with null as 0."""
    return (numbers.fill_null(0) if numbers.null_count else numbers).to_numpy()


def trimmed(texts: Values) -> Values:
    """Strips surrounding spaces, and gives null if that leaves nothing."""
    texts = pc.ascii_trim(texts, " ")
    return pc.if_else(pc.equal(texts, ""), None, texts)


def looked_up(texts: Values, entries: dict[str, str]) -> Values:
    keys, values = (pa.array(list(part), pa.string()) for part in (entries, entries.values()))
    return values.take(pc.index_in(texts, keys))


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def cast_text(values: Values) -> Values:
    """An instant is shown in UTC."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return cast_text(whole(values))
    if pa.types.is_timestamp(kind):
        texts = values.cast(pa.timestamp(kind.unit)).cast(pa.string())
        return texts if kind.unit == "s" else pc.ascii_rtrim(pc.ascii_rtrim(texts, "0"), ".")
    if pa.types.is_nested(kind):
        if isinstance(values, pa.ChunkedArray) and is_large(values):
            return pa.chunked_array(map(cast_text, values.chunks), pa.string())
        return pa.array(map(_nested_text, whole(values)), pa.string(), size=len(values))
    if pa.types.is_floating(kind):
        return each_text(_float_text, values.cast(pa.string()), pa.string())
    if pa.types.is_decimal(kind):
        return each_text(lambda number: f"{number:f}", values, pa.string())
    if pa.types.is_duration(kind):
        return each_text(_interval_text, values.cast(pa.duration("us"), safe=False).cast(pa.int64()), pa.string())
    if pa.types.is_binary(kind):
        return each_text(lambda content: content.decode(errors="replace"), values, pa.string())
    return values.cast(pa.string())


def _float_text(shortest: str) -> str:
    """Prints the number as Java does."""
    number = Decimal(shortest)
    if not number.is_finite():
        return str(number)
    is_plain = not number or -3 <= number.adjusted() < 7
    digits = f"{(number if is_plain else number.scaleb(-number.adjusted())).normalize():f}"
    return digits + (".0" if "." not in digits else "") + ("" if is_plain else f"E{number.adjusted()}")


def _interval_text(micros: int) -> str:
    seconds, fraction = divmod(abs(micros), 10**6)
    clock = f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" + f".{fraction:06}".rstrip("0")
    return f"INTERVAL '{'-' if micros < 0 else ''}{seconds // 86_400} {clock.rstrip('.')}' DAY TO SECOND"


def _nested_text(value: pa.Scalar) -> str | None:
    def items(values: pa.Array) -> list[str]:
        return cast_text(values).fill_null("null").to_pylist()

    if not value.is_valid:
        return None
    if pa.types.is_struct(value.type):
        return "{" + ", ".join(items(pa.repeat(value[i], 1))[0] for i in range(len(value))) + "}"
    if pa.types.is_map(value.type):
        return "{" + ", ".join(map(" -> ".join, zip(*map(items, value.values.flatten())))) + "}"
    return "[" + ", ".join(items(value.values)) + "]"


def type_name(kind: pa.DataType) -> str:
    """Names the type as Spark's SQL does."""
    if pa.types.is_struct(kind):
        return "struct<" + ",".join(f"{each.name}:{type_name(each.type)}" for each in kind) + ">"
    if pa.types.is_map(kind):
        return f"map<{type_name(kind.key_type)},{type_name(kind.item_type)}>"
    if pa.types.is_list(kind):
        return f"array<{type_name(kind.value_type)}>"
    if pa.types.is_timestamp(kind):
        return "timestamp" if kind.tz else "timestamp_ntz"
    if pa.types.is_decimal(kind):
        return f"decimal({kind.precision},{kind.scale})"
    names = {"int8": "tinyint", "int16": "smallint", "int32": "int", "int64": "bigint", "bool": "boolean"}
    names |= {"date32[day]": "date", "duration[us]": "interval day to second", "null": "void"}
    return names.get(str(kind), str(kind))
