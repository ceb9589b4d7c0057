"""What a fit records about itself."""

from __future__ import annotations

import dataclasses
import uuid
from dataclasses import dataclass, field
from typing import Any

from switchingflow.data.holdout import Holdout
from switchingflow.data.shape import Shape
from switchingflow.io.templates.mining import Templates
from switchingflow.options import FitSettings, ReadSettings
from switchingflow.storing import by_key, from_keys, stored

COLUMN_OPTIONS = (
    "user_col",
    "action_col",
    "time_col",
    "order_col",
    "attribute_cols",
    "value_cols",
    "templates",
    "template_mask",
    "user_pattern",
    "decimal",
    "drop_copies",
    "exact_ids",
    "time_zone",
    "date_order",
    "time_format",
)


@stored(
    "settings chosen users events actions held_out_auc trace shape held_out_events holdout id timed rejected "
    "warnings left_out alerts common_values reading templates"
)
@dataclass(frozen=True, kw_only=True)
class Metadata:
    settings: FitSettings
    chosen: dict[str, float]  # the settings that were tuned
    users: int
    events: int
    actions: int
    held_out_auc: dict[str, float]  # of the refined score and of lift, on planted events
    trace: list[dict[str, Any]]  # the log-likelihood after each sweep
    shape: Shape = field(default_factory=Shape)
    held_out_events: int = 0
    holdout: Holdout | None = None
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    timed: bool = True  # whether the log had a time column
    rejected: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)  # the events that the fit did not learn, by their cause
    alerts: dict[str, Any] = field(default_factory=dict)  # those that were left out, and the verdicts on any
    common_values: list[list[str]] = field(default_factory=list)  # of each attribute, to name one that has gone
    reading: ReadSettings = field(default_factory=ReadSettings)
    templates: Templates | None = None

    @property
    def by_date(self) -> bool:
        """Says whether the held-out events are the log's last days."""
        return bool(self.holdout and self.holdout.cut is not None)

    def column_options(self) -> dict[str, Any]:
        """Says how the training log's columns were read, which is the default for later input."""
        return {name: getattr(self.reading, name) for name in COLUMN_OPTIONS}

    def default_options(self) -> dict[str, Any]:
        """Returns what `calibrate` and `detect` take from the fit unless they are told otherwise."""
        own = {"calibration": self.settings.calibration, "seed": self.settings.seed}
        return own | {"line_pattern": self.reading.line_pattern} | self.column_options()

    def to_json(self) -> dict[str, Any]:
        """Settings are stored by the names of their options."""
        values = {
            key: by_key(value) if dataclasses.is_dataclass(value) else value for key, value in by_key(self).items()
        }
        return values | {
            "reading": {key: value for key, value in values["reading"].items() if not key.endswith("_where")}
        }

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Metadata:
        parts: dict[str, type] = {"settings": FitSettings, "reading": ReadSettings, "shape": Shape, "holdout": Holdout}
        values = values | {key: from_keys(kind, values[key]) for key, kind in parts.items() if values.get(key)}
        return from_keys(
            cls, values | {"templates": values.get("templates") and Templates.from_json(values["templates"])}
        )
