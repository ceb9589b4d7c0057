"""The source of a `Results` for a table that a Python caller has just scored."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.alerts.memory import Memory
from switchingflow.alerts.raising import alerts_of
from switchingflow.data.sequences import TARGET
from switchingflow.engines.base import Engine
from switchingflow.engines.frames import Frame, Kind, as_frame, as_table, kind_of
from switchingflow.feedback.rules import Rule
from switchingflow.io.tables import large
from switchingflow.io.tables.columns import PROBLEM, ROLE, ROW
from switchingflow.io.tables.table import ArrowTable, Table
from switchingflow.options import Settings
from switchingflow.reading.events import Events
from switchingflow.reading.order import user_order
from switchingflow.report import contexts
from switchingflow.report.sources import Source
from switchingflow.store.outputs import summary_of
from switchingflow.store.stored_model import StoredModel

NUMBER = "row number"  # carries the order of a table in memory through Spark


class ScoredTable(Source):
    def __init__(
        self,
        engine: Engine,
        model: StoredModel,
        given: Frame,
        settings: Settings,
        rules: list[Rule],
        context: Frame | None = None,
    ) -> None:
        # The caller may sort or edit their table before they ask for the flags.
        given = given.copy() if (kind := kind_of(given)) == "pandas" else given.clone() if kind == "polars" else given
        self.engine, self._model, self._given, table = engine, model, given, as_table(given)
        self._is_numbered, self._n_context = engine.name == "spark" and kind != "spark", 0
        if self._is_numbered:
            table = ArrowTable.of(table.collect().append_column(NUMBER, pa.array(np.arange(len(given)))))
        if context is not None:
            table, settings = contexts.joined(engine, table, as_table(context)), contexts.settings_for(settings)
            self._n_context = table.count() - len(given) if engine.name != "spark" else 0
        events = engine.events_of(table, settings.reading).for_scoring()
        events.check_rejected()
        self._events = events = events.with_templates(model.fitted.metadata.templates)
        self._settings, self._rules = settings, rules
        found = self._detected(events, settings, rules)
        names, tables = found.names, found.tables | {"rejected": events.rejected_rows()}
        self._tables = {name: self._unmarked(each) for name, each in tables.items()}
        self._alerts, warnings = alerts_of(found, model, settings)
        self._names = names._replace(carried={a: b for a, b in names.carried.items() if a != contexts.IS_CONTEXT})
        self._tables["alerts"] = ArrowTable.of(self._alerts.table)
        self.summary = summary_of(found, model, events, settings, engine.name)
        self.summary["alerts"] = self._alerts.summary
        self.summary["warnings"] += warnings

    def _unmarked(self, table: Table) -> Table:
        is_marked = contexts.IS_CONTEXT in self._events.columns and contexts.IS_CONTEXT in table.columns
        return contexts.without_mark(table) if is_marked else table

    def memory(self) -> Memory:
        return self._alerts.memory

    def flags_again(self, alpha: float) -> Table:
        return self._unmarked(
            self._detected(self._events, self._settings.replace(alpha=alpha, fdr=None), self._rules).flags
        )

    def table(self, name: str) -> Table:
        return self._tables[name]

    @property
    def model(self) -> StoredModel:
        return self._model

    def events(self) -> Events:
        return self._events

    def frame_of_flags(self, flags: Table, kind: Kind) -> Frame:
        """The frame has the unusable rows too."""
        if kind == "spark":
            return cast(Any, self.engine).every_row(flags, self._events, self._names)
        added, rows = self._added(flags)
        added, rows = added.filter(rows >= 0), rows[rows >= 0]  # the others are unusable rows of the context
        order, carried = np.argsort(rows), {old: new for old, new in self._names.carried.items() if old != new}
        added, rows = added.take(order), rows[order]
        if kind == "pandas":
            # A column of objects could not be used as a mask.
            nullable = {pa.bool_(): pd.BooleanDtype()} if added["score"].null_count else {}
            columns = {name: values.array for name, values in added.to_pandas(types_mapper=nullable.get).items()}
            return self._given.iloc[rows].rename(columns=carried).assign(**columns)
        if kind == "polars":
            return self._given[rows].rename(carried).hstack(as_frame(ArrowTable.of(added), kind))
        own = large.taken(pa.table(self._given), rows)
        names = [carried.get(name, name) for name in own.column_names]
        return pa.table([*own.columns, *added.columns], [*names, *added.column_names])

    def _added(self, flags: Table) -> tuple[pa.Table, np.ndarray]:
        """Returns the flag columns, and the number of each row in the caller's table."""
        events, names = self._events, [*self._events.derived, *self._names.added.values()]
        if self._is_numbered:
            every = as_table(cast(Any, self.engine).every_row(flags, events, self._names).select(NUMBER, *names))
            table = every.collect()
            return table.select(names), table[NUMBER].fill_null(-1).to_numpy()
        scored = pa.concat_tables(cast(ArrowTable, flags).each(lambda part: part(names)))
        unusable = events.unusable.collect(lambda table: table.select([ROW, PROBLEM]))
        rows = events.usable.collect(lambda table: table)
        targets = rows.select([ROW, ROLE]).take(user_order(rows, events.order)).filter(pc.field(ROLE) == TARGET)
        added = pa.concat_tables([scored, pa.table({"reason": unusable[PROBLEM]})], promote_options="default")
        # The rows of a table that was turned over count backwards.
        return added, np.abs(np.append(targets[ROW], unusable[ROW])) - self._n_context
