"""Every option, defined once for the config file, the command line and the Python API."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from switchingflow.errors import UserError
from switchingflow.options.declaring import flag, types_of
from switchingflow.options.fitting import PAPER_PRESET, FitSettings
from switchingflow.options.reading import ReadSettings
from switchingflow.options.running import (
    DecisionSettings,
    DeliverySettings,
    EvaluationSettings,
    PathSettings,
    PublishSettings,
    SparkSettings,
    StreamSettings,
    ViewSettings,
)

__all__ = [
    "OPTION_TYPES",
    "DecisionSettings",
    "FitSettings",
    "ReadSettings",
    "Settings",
    "SparkSettings",
    "flag",
    "normalised",
]


@dataclass(frozen=True, kw_only=True)
class Settings(
    ViewSettings,
    EvaluationSettings,
    PublishSettings,
    SparkSettings,
    StreamSettings,
    DeliverySettings,
    DecisionSettings,
    FitSettings,
    ReadSettings,
    PathSettings,
):
    """All the options of a command, which hands each stage its own group."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Settings:
        """Settings from options as a user writes them; the preset fills in what is not given."""
        values = normalised(given)
        return cls(**(PAPER_PRESET if values.get("preset") == "paper" else {}) | values)

    def group(self, *groups: str) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.metadata["group"] in groups}

    @property
    def reading(self) -> ReadSettings:
        return ReadSettings.taken_from(self)

    @property
    def fitting(self) -> FitSettings:
        return FitSettings.taken_from(self)

    @property
    def deciding(self) -> DecisionSettings:
        return DecisionSettings.taken_from(self)

    @property
    def spark(self) -> SparkSettings:
        return SparkSettings.taken_from(self)

    def required(self, name: str) -> str:
        value = getattr(self, name)
        if not value:
            raise UserError(f"{flag(name)} is required")
        return value


OPTION_TYPES = types_of(Settings)


def normalised(given: Mapping[str, Any]) -> dict[str, Any]:
    """Options under their Python names, without the unset ones; an unknown key is an error."""
    values = {}
    for key, value in given.items():
        name = str(key).replace("-", "_")
        if name not in OPTION_TYPES:
            close = difflib.get_close_matches(name, OPTION_TYPES, n=1)
            raise UserError(f"unknown option {key!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
        if value is not None:
            values[name] = value
    return values
