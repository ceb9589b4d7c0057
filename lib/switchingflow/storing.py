"""The keys under which records are stored, and a record as named arrays.

Keys belong to the stored format, and a field may be renamed as long as its key stays. Every field is stored, so a
default that changes later changes no model.
"""

from __future__ import annotations

import dataclasses
import itertools
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

Arrays = dict[str, np.ndarray]
Record = TypeVar("Record")


_KEYS: dict[type, dict[str, str]] = {}


def stored(keys: str, **other_keys: str) -> Callable[[type[Record]], type[Record]]:
    """Declares a class's keys: those that are the names of their fields, and `field="key"` for the others."""

    def declare(kind: type[Record]) -> type[Record]:
        _KEYS[kind] = {key: key for key in keys.split()} | other_keys
        if differing := _declared(kind).keys() ^ set(_field_names(kind)):
            raise TypeError(
                f"each field of {kind.__name__} needs a stored key, and each key a field: {sorted(differing)}"
            )
        return kind

    return declare


def _field_names(kind: Any) -> list[str]:
    return [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else list(kind._fields)


def _declared(kind: type) -> dict[str, str]:
    return {name: key for base in reversed(kind.__mro__) for name, key in _KEYS.get(base, {}).items()}


def keys_of(kind: type) -> dict[str, str]:
    """Returns the key of each field. A user's own source declares none, and is stored by the names of its fields."""
    declared = _declared(kind)
    return {name: declared.get(name, name) for name in _field_names(kind)}


def by_key(record: Any) -> dict[str, Any]:
    return {key: getattr(record, name) for name, key in keys_of(type(record)).items()}


def from_keys(kind: type[Record], values: Mapping[str, Any]) -> Record:
    """A field whose key is missing gets its default."""
    return kind(**{name: values[key] for name, key in keys_of(kind).items() if key in values})


def named(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    return {f"{prefix}.{name}": np.asarray(values) for name, values in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(f"{prefix}."): values for name, values in arrays.items() if name.startswith(f"{prefix}.")}


def numbered(prefix: str, arrays: Arrays) -> list[Arrays]:
    """Returns those under `prefix.0`, `prefix.1` and so on."""
    return list(itertools.takewhile(bool, (under(f"{prefix}.{i}", arrays) for i in itertools.count())))


def flattened(record: Any) -> Arrays:
    """Fields may be numbers, numeric arrays, such dataclasses, and lists of such dataclasses."""
    arrays = Arrays()
    for key, value in by_key(record).items():
        if dataclasses.is_dataclass(value):
            arrays |= named(key, flattened(value))
        elif isinstance(value, list) and all(map(dataclasses.is_dataclass, value)):
            for i, each in enumerate(value):
                arrays |= named(f"{key}.{i}", flattened(each))
        else:
            arrays[key] = np.asarray(value)
    return arrays


def rebuilt(kind: type[Record], arrays: Arrays) -> Record:
    """Raises KeyError for a field that was not stored, even if it has a default."""
    hints, values = typing.get_type_hints(kind), dict[str, Any]()
    for name, key in keys_of(kind).items():
        if dataclasses.is_dataclass(hint := hints[name]):
            values[name] = rebuilt(hint, under(key, arrays))  # type: ignore[arg-type]
        elif typing.get_origin(hint) is list and key not in arrays:
            values[name] = [rebuilt(typing.get_args(hint)[0], each) for each in numbered(key, arrays)]
        else:
            values[name] = hint(arrays[key]) if hint in (bool, int, float) else arrays[key]
    return kind(**values)
