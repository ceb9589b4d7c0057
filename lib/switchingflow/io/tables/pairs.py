"""Lists of name and value pairs, as Windows events, cloud tags and OpenTelemetry's attributes have them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.texts import is_text, mask_of

# As people and the converters from XML spell the two members, in order of preference.
NAMES = ("@Name", "Name", "name", "@name", "_Name", "Key", "key")
VALUES = ("#text", "Value", "value", "@Value", "@value", "_VALUE", "text", "$")


def members(kind: pa.DataType) -> tuple[str, str] | None:
    """The members that hold the name and the value, if this is a list of pairs."""
    if not (pa.types.is_list(kind) and pa.types.is_struct(pair := kind.value_type)):
        return None
    name, value = (_first(each, pair.names) for each in (NAMES, VALUES))
    return (name, value) if name and value and is_text(pair.field(name).type) else None


def _first(spellings: Iterable[str], present: Iterable[str]) -> str | None:
    return next((each for each in spellings if each in present), None)


def in_lists(lists: pa.Array, key: str) -> pa.Array:
    """The value of each list's first pair of this name."""
    found, pairs = members(lists.type), lists.flatten()
    assert found
    places = np.flatnonzero(mask_of(pc.equal(pc.struct_field(pairs, [found[0]]), key)))
    rows = np.repeat(np.arange(len(lists)), lists.value_lengths().fill_null(0).to_numpy())[places]
    chosen = np.full(len(lists), -1)
    chosen[rows[::-1]] = places[::-1]
    return pc.struct_field(pairs, [found[1]]).take(pa.array(chosen, mask=chosen < 0))


def as_object(value: Any) -> Any:
    """A parsed list of pairs as a dict; anything else as it is."""
    if not isinstance(value, list):
        return value
    pairs = [each for each in reversed(value) if isinstance(each, dict)]
    named = [(_held(each, NAMES), _held(each, VALUES)) for each in pairs]
    return {name: held for name, held in named if isinstance(name, str)}


def _held(pair: dict[str, Any], spellings: Iterable[str]) -> Any:
    return next((pair[each] for each in spellings if pair.get(each) is not None), None)
