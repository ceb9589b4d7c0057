"""The engine for one machine: Arrow tables in this process, and a thread for each core."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from switchingflow.data.counts import add
from switchingflow.data.histories import Histories
from switchingflow.engines.base import Engine
from switchingflow.engines.local import fitting, flags
from switchingflow.engines.local.corpus import ThreadedCorpus, one_blas_thread
from switchingflow.engines.local.read import reading
from switchingflow.engines.local.read.events import LocalEvents
from switchingflow.engines.local.read.fetching import LocalFetcher
from switchingflow.feedback.rules import Rule
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.findings.block import at_cutoff
from switchingflow.io.files.locations import LocalLocation, Location
from switchingflow.io.tables.columns import PREFIX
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


class LocalEngine(Engine[LocalEvents]):
    name = "local"

    def location(self, path: str) -> Location:
        return LocalLocation(path)

    def read_events(self, path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> LocalEvents:
        return reading.read_events(path, settings, needed)

    def read_rows(self, path: str, settings: ReadSettings, wanted: list[str]) -> Table | None:
        if (table := LocalFetcher(settings).fetch(path, wanted)[0]) is None:
            return None
        return ArrowTable.of(table.select([name for name in table.column_names if not name.startswith(PREFIX)]))

    def events_of(self, table: Table, settings: ReadSettings) -> LocalEvents:
        return reading.events_of(table.collect(), settings)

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
        self,
        events: LocalEvents,
        settings: Settings,
        checkpoints: Location | None = None,
        verdicts: Verdicts | None = None,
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
        events: LocalEvents,
        names: Names,
        settings: Settings,
        rules: Sequence[Rule] = (),
        lasting: bool = False,
        flags_folder: Location | None = None,
    ) -> Iterator[Detection]:
        yield flags.detect(model, events, names, settings.deciding, rules)

    def at_cutoff(self, table: Table, cutoff: float, columns: Mapping[str, Any]) -> Table:
        return self.adopted(table).mapped(lambda rows: at_cutoff(rows, cutoff, columns))
