"""Where a `Results` gets its tables, model and input: from an output folder, or from a detection just made."""

from __future__ import annotations

import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.alerts import partitions as alert_partitions
from switchingflow.alerts.memory import Memory
from switchingflow.alerts.raising import alerts_table
from switchingflow.drivers.detecting import detect
from switchingflow.drivers.reweighing import rules_of
from switchingflow.engines.base import Engine
from switchingflow.engines.frames import Frame, Kind, as_frame
from switchingflow.errors import UserError
from switchingflow.feedback.rules import Rule
from switchingflow.finders.finder import NO_FINDINGS
from switchingflow.findings.block import at_cutoff
from switchingflow.findings.incidents import MOST_SERIOUS_FIRST, incidents_of
from switchingflow.findings.shown import Shown
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.table import ArrowTable, Table
from switchingflow.options import ReadSettings, Settings
from switchingflow.phases.detect.outputs import MOST_SUSPICIOUS_FIRST
from switchingflow.reading.events import SCORING_CONDITIONS, Events
from switchingflow.store import model_folder
from switchingflow.store.committed import Committed
from switchingflow.store.outputs import Detection, Summary, changes_table, input_of, summary_file
from switchingflow.store.stored_model import StoredModel

VERDICT_COLUMNS = ("position", "score", "p_value", "is_outlier", "expected", "reason", "new_action")


class Source(ABC):
    engine: Engine
    summary: Summary
    partition: str | None = None
    locations: Sequence[Location] = ()  # that its tables are read from

    @abstractmethod
    def table(self, name: str) -> Table: ...

    @property
    @abstractmethod
    def model(self) -> StoredModel | None:
        """Returns None if the input had no events to fit one to."""

    @abstractmethod
    def events(self) -> Events:
        """Returns the input, as it was scored."""

    @abstractmethod
    def memory(self) -> Memory:
        """Returns the alerts' memory."""

    @abstractmethod
    def flags_again(self, alpha: float) -> Table:
        """Scores the input again."""

    def _detected(self, events: Events, settings: Settings, rules: list[Rule]) -> Detection:
        assert self.model
        keys = re.findall("^[^=]+", self.partition or "")
        return detect(self.engine, self.model, events, settings, rules, keys, lasting=True)

    def suspicious_users(self, n: int) -> pd.DataFrame:
        users = self.table("users")
        # The users tables of format 1 have no `score`.
        order = [(name if name in users.columns else "stretch_score", way) for name, way in MOST_SUSPICIOUS_FIRST]
        return users.first(n, order).to_pandas()

    def frame_of_flags(self, flags: Table, kind: Kind) -> Frame:
        return as_frame(flags, kind)

    @cached_property
    def reading(self) -> ReadSettings:
        """A summary that does not say took its ids as written."""
        stored = {"exact_ids": True} | self.summary["settings"]
        return Settings.of({name: stored.get(name) for name in ReadSettings.__dataclass_fields__}).reading

    @property
    def shown(self) -> Shown:
        return Shown(self.summary["columns"], self.reading.exact_ids, self.reading.time_zone)

    def flags_at(self, wanted: pa.Table) -> pa.Table:
        return self.table("flags").rows_of(wanted, self.summary["columns"]["user"], self.reading.exact_ids)

    def flags_at_cutoff(self, cutoff: float) -> Table:
        return self.table("flags").mapped(functools.partial(at_cutoff, cutoff=cutoff, columns=self.summary["columns"]))

    def flags_of(self, user: str) -> pa.Table:
        return self.flags_at(pa.table({"user": [user]}))

    def plain(self, flags: pa.Table) -> pa.Table:
        """Rows of the flags table as a user, time, action and verdict, whatever the input calls them."""
        kind, shown = self.summary["columns"].get("kind"), self.shown
        return pa.table(
            {
                "user": shown.text(flags, "user"),
                "time": shown.time(flags),
                "action": shown.text(flags, "action"),
                "kind": flags[kind] if kind else pa.nulls(len(flags), pa.string()),
                **{name: flags[name] for name in VERDICT_COLUMNS},
            }
        )


class OnDisk(Source):
    def __init__(
        self, engine: Engine, path: str, settings: Settings, models: dict[str, StoredModel] | None = None
    ) -> None:
        """Returns the partitions of a range share their `models`, by id."""
        self.engine, self._folder, self._settings = engine, engine.location(path), settings
        self.partition, self.locations, self._models = (
            settings.partition,
            [self._folder],
            {} if models is None else models,
        )
        self._run = Committed(self._folder, settings.partition)
        if self._run.summary is None:
            hint = (
                "name a partition, such as --partition day=2026-01-31"
                if (self._folder / "summary").exists()
                else "give the output of run or detect"
            )
            raise UserError(f"{summary_file(self._folder, settings.partition)} does not exist; {hint}")
        self.summary, self._tables = self._run.summary, dict[str, Table]()

    def table(self, name: str) -> Table:
        if name not in self._tables:
            older = {
                "incidents": self._incidents,
                "changes": lambda: changes_table(NO_FINDINGS, pa.string()),
                "alerts": lambda: ArrowTable.of(alerts_table()),
            }
            found = self._run.table(name) or (older[name]() if name in older else None)
            if found is None:
                raise UserError(f"{self._folder} has no {name} table; restore it from a copy, or run the job again")
            is_small = name in ("alerts", "changes")
            self._tables[name] = found if is_small else self.engine.opened(found)
        return self._tables[name]

    def _incidents(self) -> Table:
        """The outputs of format 1 have no such table."""
        flagged = self.plain(self.table("flags").where("is_outlier").collect())
        flagged = flagged.sort_by([("user", "ascending"), ("position", "ascending")])
        flagged = flagged.append_column("micros", pa.array(np.zeros(len(flagged), np.int64)))
        incidents = incidents_of(flagged.append_column("change", pa.nulls(len(flagged), pa.string())), False)
        return ArrowTable.of(incidents.sort_by(MOST_SERIOUS_FIRST))

    @property
    def model(self) -> StoredModel | None:
        if "model" not in self.summary:
            return None
        if (own := self.summary["model"]["id"]) not in self._models:
            self._models[own] = self._loaded()
        return self._models[own]

    def _loaded(self) -> StoredModel:
        folder = None if self._settings.partition else next(iter(self._run.places("model")), None)
        if self._settings.model_dir or not folder:
            folder = self.engine.location(self._settings.model_dir or self.summary["settings"]["model_dir"] or "")
        model = model_folder.load(folder, self._settings.trusted)
        if model.fitted.metadata.id != self.summary["model"]["id"]:
            raise UserError(f"{folder} is not the model that made these flags; name that one with --model-dir")
        return self.engine.placed(model)

    def events(self) -> Events:
        path = str(input_of(self.summary))
        return self.engine.read_events(path, self.reading, SCORING_CONDITIONS).for_scoring()

    def memory(self) -> Memory:
        return alert_partitions.read(self._run)

    def flags_again(self, alpha: float) -> Table:
        if not (self.model and input_of(self.summary)):
            raise UserError("these results do not name their input")
        events = self.events().with_templates(self.model.fitted.metadata.templates)
        rules = rules_of(self.engine, self.summary["settings"].get("ignore"), self.reading.time_zone)
        found, flagged = (
            self._detected(events, Settings(alpha=alpha), rules),
            self.flags_at_cutoff(alpha).where("is_outlier"),
        )
        if (found.summary["events"], found.summary["flagged"]) != (self.summary["events"], flagged.count()):
            raise UserError(f"{input_of(self.summary)} or the model's calibration has changed since these results")
        return found.flags
