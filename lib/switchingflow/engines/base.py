"""What an engine does: bring rows, run the method's functions on each block of users, and hold tables."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ClassVar, Generic, TypeVar

import pyarrow as pa

from switchingflow import progress
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.engines.events import Events
from switchingflow.errors import UserError
from switchingflow.feedback.rules import Rule
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.io.files.locations import Location
from switchingflow.options import FitSettings, ReadSettings, Settings
from switchingflow.phases.calibrate import calibrating
from switchingflow.phases.detect.outputs import Names
from switchingflow.phases.fit.fitting import Fitted
from switchingflow.store.outputs import Detection
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import Table

Result = TypeVar("Result")
OwnEvents = TypeVar("OwnEvents", bound=Events)
COMMON_VALUES = 1000
NUMBER = r"[-+$€£(]{0,2}\d[\d, ]*(\.[\d,]*)?([eE][-+]?\d+)?[ %)€]{0,2}"  # as people write them, but no IP address


class Engine(ABC, Generic[OwnEvents]):
    """An engine takes back only the events that it read itself."""

    name: ClassVar[str]

    @abstractmethod
    def location(self, path: str) -> Location: ...

    @abstractmethod
    def read_events(self, path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> OwnEvents:
        """`needed` names the conditions under which rows will be used, so that a day's job reads only its days.

        With `train_where` among them, whether it is set or not, a fit will follow.
        """

    @abstractmethod
    def read_rows(self, path: str, settings: ReadSettings, wanted: list[str]) -> Table | None:
        """Any table that a user gives, with its own columns; `wanted` identifies its header."""

    @abstractmethod
    def events_of(self, table: Table, settings: ReadSettings) -> OwnEvents: ...

    @abstractmethod
    def adopted(self, table: Table) -> Table:
        """The same rows, where this engine works on them."""

    @abstractmethod
    def generated(self, make: Callable[[int], pa.Table], n_parts: int, partitions: int | None) -> Table:
        """The rows make(0), make(1) and so on, made where they are written."""

    @abstractmethod
    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        """function(item, shared) for each item, as independent tasks."""

    @abstractmethod
    def fitting(
        self,
        events: OwnEvents,
        settings: Settings,
        checkpoints: Location | None = None,
        verdicts: Verdicts | None = None,
    ) -> contextlib.AbstractContextManager[StoredModel]:
        """Phase A. The model's tables last until the block ends: write them, or have them `kept`."""

    @abstractmethod
    def calibrating(self, model: StoredModel) -> contextlib.AbstractContextManager[tuple[Any, Any]]:
        """The workers and the stored log that Phase B takes."""

    @abstractmethod
    def detecting(
        self,
        model: StoredModel,
        events: OwnEvents,
        names: Names,
        settings: Settings,
        rules: Sequence[Rule] = (),
        lasting: bool = False,
        flags_folder: Location | None = None,
    ) -> contextlib.AbstractContextManager[Detection]:
        """Phase C. The tables last until the block ends, or for good if `lasting`.

        `flags_folder` is where the caller will write the flags, so that an engine may do it as it scores.
        """

    @abstractmethod
    def at_cutoff(self, table: Table, cutoff: float, columns: Mapping[str, Any]) -> Table:
        """See `method.findings.at_cutoff`."""

    def opened(self, table: Table) -> Table:
        """A stored table, where this engine searches it best."""
        return self.adopted(table)

    def placed(self, model: StoredModel) -> StoredModel:
        """With its tables where this engine searches them best."""
        return model

    def kept(self, model: StoredModel) -> StoredModel:
        """With tables that outlast the fit."""
        return model

    def calibrated(self, model: StoredModel, settings: Settings) -> StoredModel:
        with self.calibrating(model) as (workers, log):
            found = calibrating.calibrate(
                workers, log, model.fitted, settings.calibration, settings.alpha, settings.seed
            )
        return dataclasses.replace(model, calibration=found)

    @contextlib.contextmanager
    def alongside(self, work: Callable[[], Result]) -> Iterator[Future[Result]]:
        """Does the work in another thread. Its error goes before the block's."""
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(work)
            try:
                yield future
            finally:
                future.result()


def begin_fit(events: Events, vocabulary: Vocabulary, settings: FitSettings) -> None:
    events.check_rejected()
    if not events.n_accepted:
        condition = " under --train-where" if events.settings.train_where else ""
        raise UserError(f"there are no events to learn from in {events.name}{condition}")
    n_events, n_actions = f"{events.n_accepted:,}", f"{vocabulary.n_candidates:,}"
    progress.log.info("fitting %s to %s events of %s actions", settings.model, n_events, n_actions)


def as_read(fitted: Fitted, events: Events, common_values: list[list[str]]) -> Fitted:
    """With what reading the log found. `common_values` has up to COMMON_VALUES of each attribute."""
    warnings = events.warnings + [
        f"{name!r} holds thousands of numbers, which --attribute-cols takes for unrelated names; if their size "
        "matters, give it to --value-cols"
        for name, texts in zip(events.attributes, common_values)
        if len(texts) == COMMON_VALUES and sum(bool(re.fullmatch(NUMBER, each)) for each in texts) > 0.9 * len(texts)
    ]
    counts = fitted.scorer.model.vocabulary.counts
    warnings += events.advice_on_templates(counts[-1] / max(counts.sum(), 1))
    metadata = dataclasses.replace(
        fitted.metadata,
        reading=events.settings,
        templates=events.templates,
        timed=events.time is not None,
        rejected=events.rejections,
        warnings=warnings + fitted.metadata.warnings,
        common_values=common_values,
    )
    return dataclasses.replace(fitted, metadata=metadata)
