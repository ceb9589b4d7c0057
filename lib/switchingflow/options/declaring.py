"""How an option is declared and checked."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import typing
from dataclasses import dataclass, fields
from typing import Any, Self

from switchingflow.errors import UserError


def option(default: Any, group: str, text: str, **rules: Any) -> Any:
    """Rules: `choices`; `between` (inclusive bounds); `inside` (exclusive bounds); `repeated` (gives a list)."""
    return dataclasses.field(default=default, metadata={"group": group, "help": text, **rules})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@functools.cache
def types_of(group: type) -> dict[str, type]:
    return {name: (typing.get_args(hint) or (hint,))[0] for name, hint in typing.get_type_hints(group).items()}


@dataclass(frozen=True, kw_only=True)
class Options:
    """A validated group of options. None means "decide from the data" or "not given"."""

    def __post_init__(self) -> None:
        group: type = type(self)
        types = types_of(group)
        for field in fields(self):
            object.__setattr__(self, field.name, _checked(field, types[field.name], getattr(self, field.name)))

    @classmethod
    def taken_from(cls, wider: Options) -> Self:
        return cls(**{field.name: getattr(wider, field.name) for field in fields(cls)})

    def replace(self, **values: Any) -> Self:
        return dataclasses.replace(self, **values)


def _checked(field: dataclasses.Field, kind: type, value: Any) -> Any:
    if value is None and field.default is None:
        return None
    name, rules = flag(field.name), field.metadata
    if hasattr(value, "__fspath__") or (kind is str and type(value) in (int, datetime.date)):
        value = str(value)
    elif hasattr(value, "item"):
        value = value.item()
    if kind is float and type(value) in (int, str):
        try:  # YAML reads 1e-3 as text
            value = float(value)
        except ValueError:
            raise UserError(f"{name} must be a number, not {value!r}") from None
    if type(value) is not kind:
        wanted = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}[kind]
        raise UserError(f"{name} must be {wanted}, not {value!r}")
    if "choices" in rules and value not in rules["choices"]:
        raise UserError(f"{name} must be one of {', '.join(rules['choices'])}, not {value!r}")
    if "between" in rules and not rules["between"][0] <= value <= rules["between"][1]:
        raise UserError(f"{name} must be from {rules['between'][0]} to {rules['between'][1]:,}, not {value}")
    if "inside" in rules and not rules["inside"][0] < value < rules["inside"][1]:
        raise UserError(f"{name} must be above {rules['inside'][0]} and below {rules['inside'][1]:g}, not {value}")
    return value
