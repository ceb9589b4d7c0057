"""Users, actions and attributes as text, and when two spellings are one id."""

from __future__ import annotations

import re
import unicodedata
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.tables.texts import Values, cast_text, each_text, encoded, fits, is_text, mask_of, only, trimmed

# An integer that went through a float column. 250.00 and 007.0 are codes, which no float prints.
WHOLE_FLOAT = r"^(-?[1-9][0-9]*|0)\.0$"
# Bytes that are no text, as they look when decoded as UTF-8.
NOT_TEXT = "[\\x00-\\x08\\x0b\\x0c\\x0e-\\x1f\\x7f\ufffd]"
UUID_BYTES = 16
Pair = tuple[str, str]


def as_text(values: Values, exact: bool) -> pa.Array:
    """A blank id is null. 12.0 is 12, since a table with a missing id often holds its ids as floats."""
    return as_codes(values, exact).dictionary_decode()


def as_codes(values: Values, exact: bool) -> pa.DictionaryArray:
    """Returns `as_text`, with each id once in the dictionary."""
    found = encoded(values)
    codes = _with_texts(found, written(found.dictionary), is_distinct=pa.types.is_integer(found.dictionary.type))
    return codes if exact else respelled(codes, values.type)


def has_spellings(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return is_text(kind) or pa.types.is_decimal(kind)


def respelled(codes: pa.DictionaryArray, kind: pa.DataType) -> pa.DictionaryArray:
    """Joins the spellings of each id, in a column of this type. It returns the same object if none changes."""
    texts = _composed(_without_fraction(codes.dictionary)) if has_spellings(kind) else codes.dictionary
    return codes if texts.equals(codes.dictionary) else _with_texts(codes, texts)


def _with_texts(codes: pa.DictionaryArray, texts: pa.Array, is_distinct: bool = False) -> pa.DictionaryArray:
    if is_distinct or texts.equals(codes.dictionary):
        return pa.DictionaryArray.from_arrays(codes.indices.cast(pa.int32()), texts, safe=False)
    again = texts.dictionary_encode()
    return pa.DictionaryArray.from_arrays(again.indices.take(codes.indices), again.dictionary, safe=False)


def written(values: pa.Array) -> pa.Array:
    """Returns the ids with no spelling undone but that of a float column."""
    if values.type in (pa.binary(), pa.large_binary()):
        return trimmed(pa.array([each and of_bytes(each) for each in values.to_pylist()], pa.string()))
    if not pa.types.is_floating(values.type):
        return trimmed(cast_text(values))
    numbers = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
    is_whole = (numbers == np.trunc(numbers)) & (np.abs(numbers) < 2**63)
    wholes = only(is_whole, lambda each: each.cast(pa.int64(), safe=False).cast(pa.string()), values)
    return pc.coalesce(wholes, only(~is_whole & ~np.isnan(numbers), cast_text, values))


def of_bytes(content: bytes) -> str:
    """Text stays text. Other bytes are spelled out, and 16 of them as a UUID is."""
    if not re.search(NOT_TEXT, text := content.decode(errors="replace")):
        return text
    return str(uuid.UUID(bytes=content)) if len(content) == UUID_BYTES else "0x" + content.hex()


def check_kind(name: str, kind: pa.DataType) -> None:
    """The text of a nested value would lose the bytes in it, and so join ids that differ."""
    if pa.types.is_nested(kind):
        for member in (kind.field(i).type for i in range(kind.num_fields)):
            if member == pa.binary():
                raise UserError(f"{name!r} holds bytes inside a struct, list or map; name that part by a dotted path")
            check_kind(name, member)


def lookalike_warnings(name: str, floats: Pair | None, cases: Pair | None, exact: bool) -> list[str]:
    """Takes an example of each way in which two ids of a column look like one."""
    found = []
    if floats:
        taken = "two ids" if exact else "one id; --exact-ids keeps them apart"
        found.append(f"{name!r} has both {floats[0]} and {floats[1]}, read as {taken}")
    if cases:
        found.append(
            f"{name!r} has ids that differ only in case, such as {cases[0]!r} and {cases[1]!r}; they are kept apart"
        )
    return found


def _without_fraction(texts: pa.Array) -> pa.Array:
    if not pc.any(pc.ends_with(texts, ".0")).as_py():
        return texts
    return pc.replace_substring_regex(texts, WHOLE_FLOAT, r"\1")


def _composed(texts: pa.Array) -> pa.Array:
    def compose(some: pa.Array) -> pa.Array:
        return each_text(lambda text: unicodedata.normalize("NFC", text), some, pa.string())

    return pc.coalesce(only(~mask_of(pc.string_is_ascii(texts)), compose, texts), texts)


def folded(texts: pa.Array) -> pa.Array:
    """Returns what is the same in ids that look like one."""
    return pc.utf8_lower(_without_fraction(texts))


def lookalikes(texts: pa.Array) -> tuple[Pair | None, Pair | None]:
    """Finds the first pair that differs by a float's fraction, and the first that differs by case."""
    plain = folded(texts)
    if plain.equals(texts):
        return None, None
    groups = encoded(plain).indices.to_numpy()
    shared = np.bincount(groups)[groups] > 1
    members: dict[int, set[str]] = {}
    for group, text in zip(groups[shared].tolist(), texts.filter(shared).to_pylist()):
        members.setdefault(group, set()).add(text)
    pairs = sorted((min(each), max(each)) for each in members.values() if len(each) > 1)
    is_float = fits(pa.array([other for _, other in pairs], pa.string()), WHOLE_FLOAT)
    floats, cases = (next((pair for pair, fit in zip(pairs, is_float) if fit == kind), None) for kind in (True, False))
    return floats, cases
