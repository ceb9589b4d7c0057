"""The engine for one machine: Arrow tables in this process, and a thread for each core."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from switchingflow.data.corpus import Corpus
from switchingflow.data.counts import add
from switchingflow.data.histories import Histories
from switchingflow.engines.base import Engine, Scored
from switchingflow.engines.local.corpus import ThreadedCorpus, n_blocks_for, threaded
from switchingflow.engines.local.fetching import LocalFetcher
from switchingflow.engines.local.scoring import scored
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.io.files.locations import LocalLocation, Location
from switchingflow.io.inputs import Origin
from switchingflow.io.tables.table import ArrowTable, Part, Table
from switchingflow.options import ReadSettings, Settings
from switchingflow.reading.events import Events
from switchingflow.reading.in_memory import ArrowRows
from switchingflow.reading.order import histories_in_order
from switchingflow.reading.rows import Rows
from switchingflow.store import history
from switchingflow.store.checkpoints import Checkpoints
from switchingflow.store.stored_model import StoredModel

# Each block returns a whole table of counts from each sweep, so blocks are as large as a pass's arrays may be.
MOST_IN_BLOCK = 1_000_000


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
    name = block_layout = "local"

    def location(self, path: str) -> Location:
        return LocalLocation(path)

    def fetch(
        self, path: str, settings: ReadSettings, wanted: list[str], needed: Sequence[str] = ()
    ) -> tuple[Rows | None, Origin]:
        table, origin = LocalFetcher(settings, needed).fetch(path, wanted)
        return None if table is None else ArrowRows(table), origin

    def rows_of(self, table: Table) -> Rows:
        return ArrowRows(table.collect())

    def adopted(self, table: Table) -> ArrowTable:
        return table if isinstance(table, ArrowTable) else ArrowTable.of(table.collect())

    def generated(self, make: Callable[[int], pa.Table], n_parts: int, partitions: int | None) -> Table:
        def part(number: int, columns: list[str] | None) -> pa.Table:
            return make(number).select(columns) if columns else make(number)

        return ArrowTable([functools.partial(part, number) for number in range(n_parts)])

    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        """They run one after another, since each is a whole fit, which uses the cores by itself."""
        return [function(item, shared) for item in items]

    def n_blocks(self, events: Events, settings: Settings) -> int:
        return max(n_blocks_for(events.n_accepted, MOST_IN_BLOCK), settings.partitions or 1)

    def packed(
        self, events: Events, n_blocks: int, settings: Settings, checkpoints: Checkpoints | None
    ) -> contextlib.AbstractContextManager[Corpus]:
        log = events.to_fit().total(functools.partial(histories_in_order, order=events.order))
        return threaded(log.split(n_blocks), settings, checkpoints)

    def history_of(self, corpus: Corpus) -> Table:
        return ArrowTable.of(*corpus.total(lambda block, _: list(history.to_tables(block))))

    @contextlib.contextmanager
    def calibrating(self, model: StoredModel) -> Iterator[tuple[Any, Any]]:
        with threaded([], model.fitted.metadata.settings) as workers:
            yield workers, StoredLog(workers, self.adopted(model.history), model.widths)

    def scoring(
        self,
        model: StoredModel,
        events: Events,
        rows: Rows,
        detector: BlockDetector,
        partitions: int | None,
        lasting: bool,
    ) -> Scored:
        assert isinstance(rows, ArrowRows)
        return scored(model, events, rows.content, detector)
