"""The engine for one machine: Arrow tables in this process, and a thread for each core."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.counts import add
from switchingflow.data.histories import Histories
from switchingflow.data.rows import user_offsets
from switchingflow.data.sequences import ranges
from switchingflow.engines.base import Engine
from switchingflow.engines.local import fitting, flags
from switchingflow.engines.local.corpus import ThreadedCorpus, one_blas_thread
from switchingflow.engines.local.read import events as reading
from switchingflow.engines.local.read.events import Events
from switchingflow.engines.local.read.sources import read_source
from switchingflow.engines.local.working import with_hashes
from switchingflow.feedback.rules import ALL_KINDS, KIND_OF_BIT, Rule
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.findings.block import at_cutoff
from switchingflow.io.conditions.filtering import matches
from switchingflow.io.files.locations import LocalLocation, Location
from switchingflow.io.tables.columns import DAY, KEY, PREFIX, ROW, TIME, USER
from switchingflow.io.times import instants
from switchingflow.options import ReadSettings, Settings
from switchingflow.phases.detect.outputs import Names
from switchingflow.store import history
from switchingflow.store.outputs import Detection
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import ArrowTable, Part, Table


class StoredLog(NamedTuple):
    """A history table, for passes over it."""

    workers: ThreadedCorpus
    table: ArrowTable
    widths: history.Widths

    def total(self, function: Callable[[Histories, Any], Any], shared: Any = None) -> Any:
        def run(part: Part, shared: Any) -> list[Any]:
            block = history.from_table(part(None), self.widths)
            return [function(each, shared) for each in block.split(len(block.ids) // history.TABLE_EVENTS + 1)]

        return functools.reduce(add, (each for own in self.workers.each(run, self.table.parts, shared) for each in own))


class LocalEngine(Engine):
    name = "local"

    def location(self, path: str) -> Location:
        return LocalLocation(path)

    def read_events(self, path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> Events:
        return reading.read_events(path, settings, needed)

    def read_rows(self, path: str, settings: ReadSettings, wanted: list[str]) -> Table | None:
        if (table := read_source(path, settings, wanted).table) is None:
            return None
        return ArrowTable.of(table.select([name for name in table.column_names if not name.startswith(PREFIX)]))

    def events_of(self, table: Table, settings: ReadSettings) -> Events:
        return reading.events_of(table.collect(), settings)

    def for_training(self, events: Events) -> Events:
        return reading.for_training(events)

    def for_scoring(self, events: Events) -> Events:
        return reading.for_scoring(events)

    def rejected(self, events: Events) -> Table:
        return ArrowTable.of(events.rejected)

    def accepted(self, events: Events) -> Table:
        return ArrowTable.of(events.table.take(events.rows[ROW]))

    def ordered(self, events: Events, users: Sequence[str] | None = None, most: int | None = None) -> pa.Table:
        rows = with_hashes(events)
        if users is not None:
            rows = rows.filter(pc.is_in(rows[USER], pa.array(users, pa.string())))
        if most:
            rows = rows.filter(rows[KEY].to_numpy() % 10**6 < most / max(events.n_accepted, 1) * 10**6)
        plain = [each.with_type(pa.string()) if pa.types.is_dictionary(each.type) else each for each in rows.schema]
        return rows.cast(pa.schema(plain)).sort_by(USER).slice(0, most and 5 * most)

    def split(self, events: Events, share: float, whole_users: bool) -> tuple[Events, Events]:
        rows = events.rows
        if whole_users:
            is_late = (rows[KEY].to_numpy() >> 32) % 100 < 100 * share
        else:
            lengths = np.diff(user_offsets(rows[USER].combine_chunks()))
            places = ranges(np.ones_like(lengths), lengths)
            is_late = places > np.ceil((1 - share) * np.repeat(lengths, lengths))
            if events.time is None:
                rows = rows.set_column(rows.column_names.index(TIME), TIME, pa.array(places))
                events = dataclasses.replace(events, time=TIME)
        return dataclasses.replace(events, rows=rows.filter(~is_late)), dataclasses.replace(
            events, rows=rows.filter(is_late)
        )

    def adopted(self, table: Table) -> ArrowTable:
        return table if isinstance(table, ArrowTable) else ArrowTable.of(table.collect())

    def generated(self, make: Callable[[int], pa.Table], n_parts: int, partitions: int | None) -> Table:
        def part(number: int, columns: list[str] | None) -> pa.Table:
            return make(number).select(columns) if columns else make(number)

        return ArrowTable([functools.partial(part, number) for number in range(n_parts)])

    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        """One after another, since each is a whole fit, which uses the cores by itself."""
        return [function(item, shared) for item in items]

    @contextlib.contextmanager
    def fitting(
        self, events: Events, settings: Settings, checkpoints: Location | None = None, verdicts: Verdicts | None = None
    ) -> Iterator[StoredModel]:
        yield fitting.fit(events, settings, checkpoints, verdicts)

    @contextlib.contextmanager
    def calibrating(self, model: StoredModel) -> Iterator[tuple[Any, Any]]:
        workers = ThreadedCorpus.of([], model.fitted.metadata.settings)
        with one_blas_thread():
            yield workers, StoredLog(workers, self.adopted(model.history), model.widths)

    @contextlib.contextmanager
    def detecting(
        self,
        model: StoredModel,
        events: Events,
        names: Names,
        settings: Settings,
        rules: Sequence[Rule] = (),
        lasting: bool = False,
    ) -> Iterator[Detection]:
        yield flags.detect(model, model.flagger, events, names, settings.deciding, rules)

    def with_matches(self, events: Events, rule: Rule, kind_column: str, name: str) -> Events:
        bits, zone = np.full(len(events.rows), ALL_KINDS, np.int32), events.settings.time_zone
        if rule.where:
            table = events.table.take(events.rows[ROW])
            table = table.append_column(DAY, instants.days_of(events.rows[TIME], zone)) if rule.may_name(DAY) else table

            def holds(kind: str | None) -> np.ndarray:
                kinds = pa.repeat(pa.scalar(kind, pa.string()), len(table))
                return matches(table.append_column(kind_column, kinds), str(rule.where), zone, "ignore")

            if rule.may_name(kind_column):
                bits[:] = sum(holds(kind).astype(np.int32) << bit for bit, kind in enumerate(KIND_OF_BIT))
            else:
                bits *= holds(None)
        return dataclasses.replace(events, rows=events.rows.append_column(name, pa.array(bits)))

    def at_cutoff(self, table: Table, cutoff: float, columns: Mapping[str, Any]) -> Table:
        return self.adopted(table).mapped(lambda rows: at_cutoff(rows, cutoff, columns))
