"""What an engine does: it fetches rows, runs functions on batches of them and on blocks of users, and holds tables."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import pyarrow as pa

from switchingflow.data.corpus import Corpus
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.findings.passes import Passes
from switchingflow.io.files.locations import Location
from switchingflow.io.inputs import Origin
from switchingflow.io.tables.columns import PREFIX
from switchingflow.io.tables.table import ArrowTable, Table
from switchingflow.options import ReadSettings, Settings
from switchingflow.reading.events import Events
from switchingflow.reading.reader import GIVEN_TABLE, Reader, needed_conditions, no_rows
from switchingflow.reading.rows import Rows, Step
from switchingflow.store.checkpoints import Checkpoints
from switchingflow.store.stored_model import StoredModel

Result = TypeVar("Result")


class Scored(NamedTuple):
    """An input whose blocks have all been scored."""

    blocks: Passes
    # Makes the flags table. It takes a step for the added columns, and the names of the input's own columns there.
    flags: Callable[[Step, list[str]], Table]


class Engine(ABC):
    """An engine takes back only the rows that it fetched itself."""

    name: ClassVar[str]
    block_layout: ClassVar[str]  # a fit resumes only from a checkpoint whose blocks were laid out alike

    @abstractmethod
    def location(self, path: str) -> Location: ...

    @abstractmethod
    def fetch(
        self, path: str, settings: ReadSettings, wanted: list[str], needed: Sequence[str] = ()
    ) -> tuple[Rows | None, Origin]:
        """See `io.inputs.Fetcher`."""

    @abstractmethod
    def rows_of(self, table: Table) -> Rows:
        """The table's own order stands for file order."""

    @abstractmethod
    def adopted(self, table: Table) -> Table:
        """Returns the same rows, where this engine works on them."""

    @abstractmethod
    def generated(self, make: Callable[[int], pa.Table], n_parts: int, partitions: int | None) -> Table:
        """Returns the rows make(0), make(1) and so on, which are made where they are written."""

    @abstractmethod
    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        """Runs function(item, shared) for each item, as independent tasks."""

    @abstractmethod
    def n_blocks(self, events: Events, settings: Settings) -> int:
        """Says into how many blocks a fit would pack these events."""

    @abstractmethod
    def packed(
        self, events: Events, n_blocks: int, settings: Settings, checkpoints: Checkpoints | None
    ) -> contextlib.AbstractContextManager[Corpus]:
        """Gives the events as blocks of `Histories`."""

    @abstractmethod
    def history_of(self, corpus: Corpus) -> Table:
        """Returns the blocks as a model's history table. It may last only as long as the corpus."""

    @abstractmethod
    def calibrating(self, model: StoredModel) -> contextlib.AbstractContextManager[tuple[Any, Any]]:
        """Gives the workers and the stored log that calibration takes."""

    @abstractmethod
    def scoring(
        self,
        model: StoredModel,
        events: Events,
        rows: Rows,
        detector: BlockDetector,
        partitions: int | None,
        lasting: bool,
    ) -> Scored:
        """Runs the detector on each block of whole users, beside their history. `rows` is from `events.to_score`.

        The result lasts until `release`, or for good if `lasting`.
        """

    def release(self) -> None:  # noqa: B027 (an engine that caches nothing has nothing to do)
        """Frees all that has been cached. Events can still be used afterwards, and are then read again."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def opened(self, table: Table) -> Table:
        """Returns a stored table where this engine searches it best."""
        return self.adopted(table)

    def placed(self, model: StoredModel) -> StoredModel:
        """Returns the model with its tables where this engine searches them best."""
        return model

    def kept(self, model: StoredModel) -> StoredModel:
        """Returns the model with tables that outlast the fit."""
        return model

    def read_events(self, path: str, settings: ReadSettings, uses: Sequence[str] = ()) -> Events:
        """`uses` names the conditions under which rows will be used, so that a day's job reads only its days."""
        wanted, needed = [settings.user_col, settings.action_col], needed_conditions(settings, uses)
        rows, origin = self.fetch(path, settings, wanted, needed)
        reader = Reader(
            rows or self.rows_of(ArrowTable.of(no_rows(settings, origin.kind))), origin, path, settings, uses
        )
        del rows  # so that those that are not needed can be freed
        return reader.events()

    def events_of(self, table: Table, settings: ReadSettings) -> Events:
        return Reader(self.rows_of(table), Origin(), GIVEN_TABLE, settings).events()

    def read_rows(self, path: str, settings: ReadSettings, wanted: list[str]) -> Table | None:
        """Reads any table that a user gives, with its own columns. `wanted` identifies its header."""
        if (rows := self.fetch(path, settings, wanted)[0]) is None:
            return None
        return rows.table().select([name for name in rows.schema.names if not name.startswith(PREFIX)])

    @contextlib.contextmanager
    def alongside(self, work: Callable[[], Result]) -> Iterator[Future[Result]]:
        """Does the work in another thread. Its error goes before the block's."""
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(work)
            try:
                yield future
            finally:
                future.result()
