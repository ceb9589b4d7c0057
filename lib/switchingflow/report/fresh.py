"""A caller's table, just scored."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.sequences import TARGET
from switchingflow.engines.base import Engine
from switchingflow.engines.events import Events
from switchingflow.engines.frames import Frame, Kind, as_frame, as_table, kind_of
from switchingflow.feedback.rules import Rule
from switchingflow.io.tables.columns import PROBLEM, ROLE, ROW
from switchingflow.options import Settings
from switchingflow.phases.detect.outputs import Names
from switchingflow.report.sources import Source
from switchingflow.store.outputs import summary_of
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import ArrowTable, Table

NUMBER = "row number"  # carries the order of a table in memory through Spark


class Fresh(Source):
    def __init__(self, engine: Engine, model: StoredModel, given: Frame, settings: Settings, rules: list[Rule]) -> None:
        self.engine, self._model, self._given, table = engine, model, given, as_table(given)
        self._is_numbered = engine.name == "spark" and kind_of(given) != "spark"
        if self._is_numbered:
            table = ArrowTable.of(table.collect().append_column(NUMBER, pa.array(np.arange(len(given)))))
        events = engine.events_of(table, settings.reading).for_scoring()
        events.check_rejected()
        events = events.with_templates(model.fitted.metadata.templates)
        self._names = Names.of(events.columns, with_rules=bool(rules))
        events, rules = events.with_rules(rules, self._names) if rules else (events, rules)
        self._events = events
        with engine.detecting(model, events, self._names, settings, rules, lasting=True) as found:
            self._tables = found.tables | {"rejected": events.rejected_rows()}
        self.summary = summary_of(found.summary, model, events, self._names, settings, engine.name)

    def table(self, name: str) -> Table:
        return self._tables[name]

    @property
    def model(self) -> StoredModel:
        return self._model

    def events(self) -> Events:
        return self._events

    def frame_of_flags(self, flags: Table, kind: Kind) -> Frame:
        """With the unusable rows too."""
        if kind == "spark":
            return cast(Any, self.engine).every_row(flags, self._events, self._names)
        added, rows = self._added(flags)
        order, carried = np.argsort(rows), {old: new for old, new in self._names.carried.items() if old != new}
        added, rows = added.take(order), rows[order]
        if kind == "pandas":
            # A column of objects could not be used as a mask.
            nullable = {pa.bool_(): pd.BooleanDtype()} if added["score"].null_count else {}
            columns = {name: values.array for name, values in added.to_pandas(types_mapper=nullable.get).items()}
            return self._given.iloc[rows].rename(columns=carried).assign(**columns)
        if kind == "polars":
            return self._given[rows].rename(carried).hstack(as_frame(ArrowTable.of(added), kind))
        own = pa.table(self._given).take(rows)
        names = [carried.get(name, name) for name in own.column_names]
        return pa.table([*own.columns, *added.columns], [*names, *added.column_names])

    def _added(self, flags: Table) -> tuple[pa.Table, np.ndarray]:
        """The flag columns, and the number of each row in the caller's table."""
        events, names = self._events, [*self._events.derived, *self._names.added.values()]
        if self._is_numbered:
            every = as_table(cast(Any, self.engine).every_row(flags, events, self._names).select(NUMBER, *names))
            table = every.collect()
            return table.select(names), table[NUMBER].to_numpy()
        scored = pa.concat_tables(cast(ArrowTable, flags).each(lambda part: part(names)))
        unusable = pa.table({"reason": events.unusable[PROBLEM].cast(pa.string())})
        targets = events.rows[ROW].to_numpy()[events.rows[ROLE].to_numpy() == TARGET]
        added = pa.concat_tables([scored, unusable], promote_options="default")
        return added, np.append(targets, events.unusable[ROW].to_numpy())
