"""A dataclass as named arrays, and back. Every field is stored, so a default that changes later changes nothing."""

from __future__ import annotations

import dataclasses
import itertools
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

Arrays = dict[str, np.ndarray]
Record = TypeVar("Record")


def named(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    return {f"{prefix}.{name}": np.asarray(values) for name, values in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(f"{prefix}."): values for name, values in arrays.items() if name.startswith(f"{prefix}.")}


def numbered(prefix: str, arrays: Arrays) -> list[Arrays]:
    """Those under `prefix.0`, `prefix.1` and so on."""
    return list(itertools.takewhile(bool, (under(f"{prefix}.{i}", arrays) for i in itertools.count())))


def flattened(record: Any) -> Arrays:
    """Fields may be numbers, numeric arrays, such dataclasses, and lists of such dataclasses."""
    arrays = Arrays()
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            arrays |= named(field.name, flattened(value))
        elif isinstance(value, list) and all(map(dataclasses.is_dataclass, value)):
            for i, each in enumerate(value):
                arrays |= named(f"{field.name}.{i}", flattened(each))
        else:
            arrays[field.name] = np.asarray(value)
    return arrays


def rebuilt(kind: type[Record], arrays: Arrays) -> Record:
    """Raises KeyError for a field that was not stored, even if it has a default."""
    hints, values = typing.get_type_hints(kind), dict[str, Any]()
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        name, hint = field.name, hints[field.name]
        if dataclasses.is_dataclass(hint):
            values[name] = rebuilt(hint, under(name, arrays))  # type: ignore[arg-type]
        elif typing.get_origin(hint) is list and name not in arrays:
            values[name] = [rebuilt(typing.get_args(hint)[0], each) for each in numbered(name, arrays)]
        else:
            values[name] = hint(arrays[name]) if hint in (bool, int, float) else arrays[name]
    return kind(**values)
