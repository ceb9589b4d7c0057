"""All that a model folder holds."""

from __future__ import annotations

from dataclasses import dataclass

from switchingflow.method.detecting import EventFlagger
from switchingflow.method.fitting import Fitted
from switchingflow.method.reference import Calibration
from switchingflow.store.tables import Table


@dataclass(frozen=True)
class StoredModel:
    fitted: Fitted
    history: Table  # one row per user
    rare_actions: Table | None  # the ids of the pooled actions: they are rare, but not new
    calibration: Calibration | None = None

    @property
    def flagger(self) -> EventFlagger:
        assert self.calibration
        return EventFlagger(self.fitted.scorer, self.calibration)
