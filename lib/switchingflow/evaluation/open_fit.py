"""A fit to a pandas table, open for experiments that score with its parts or replace them."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchingflow.data.rows import histories_of
from switchingflow.data.sequences import TARGET, Timelines
from switchingflow.drivers.detecting import detect
from switchingflow.drivers.fitting import calibrated, fitting
from switchingflow.engines.frames import as_table
from switchingflow.engines.local.engine import LocalEngine
from switchingflow.io.tables.columns import ROW
from switchingflow.options import Settings
from switchingflow.phases.detect.detecting import EventFlagger, joined
from switchingflow.phases.fit.fitting import Fitted
from switchingflow.store.stored_model import StoredModel

ENGINE = LocalEngine()


class Detected(NamedTuple):
    flags: pd.DataFrame  # by user and in order
    users: pd.DataFrame
    incidents: pd.DataFrame
    changes: pd.DataFrame
    summary: dict[str, Any]


@dataclass(frozen=True)
class OpenFit:
    model: StoredModel

    @classmethod
    def fit(cls, log: pd.DataFrame, **options: Any) -> OpenFit:
        settings = Settings.of(options)
        with fitting(ENGINE, ENGINE.events_of(as_table(log), settings.reading).for_training(), settings) as model:
            return cls(model)

    @property
    def fitted(self) -> Fitted:
        return self.model.fitted

    def replace(self, **parts: Any) -> OpenFit:
        return OpenFit(dataclasses.replace(self.model, fitted=dataclasses.replace(self.fitted, **parts)))

    def flagger(self, alpha: float = 0.05) -> EventFlagger:
        settings = Settings.of(dataclasses.asdict(self.fitted.metadata.settings) | {"alpha": alpha})
        return calibrated(ENGINE, self.model, settings).flagger

    def timelines(self, log: pd.DataFrame) -> Timelines:
        """The events as targets, for a log in which each user's rows are together and in order."""
        events = ENGINE.events_of(as_table(log), self.fitted.metadata.reading)
        events = events.with_templates(self.fitted.metadata.templates)
        new = histories_of(events.ordered().sort_by(ROW))
        history, timed = self.model.histories(new.users)(new.users), self.fitted.metadata.timed
        timelines = joined(history, new, np.full(len(new.ids), TARGET, np.uint8), timed and events.time is not None)
        return self.fitted.scorer.model.vocabulary.encode(timelines)

    def detect(self, flagger: EventFlagger, log: pd.DataFrame, **options: Any) -> Detected:
        """`options` may be conditions, `alpha` and `fdr`."""
        settings = Settings.of(self.fitted.metadata.column_options() | options)
        events = ENGINE.events_of(as_table(log), settings.reading).for_scoring()
        events = events.with_templates(self.fitted.metadata.templates)
        model = dataclasses.replace(self.model, calibration=flagger.calibration)
        found = detect(ENGINE, model, events, settings)
        tables = {name: found.tables[name].collect().to_pandas() for name in Detected._fields[:-1]}
        return Detected(**tables, summary=found.summary)
