"""Rows are read, packed and scored on the cluster. Fits run on the client, and folders are on its disks."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from google.protobuf.message import DecodeError  # type: ignore[import-untyped, unused-ignore]
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from switchingflow.engines.local.engine import LocalEngine
from switchingflow.engines.spark.connect import fitting, uploads
from switchingflow.engines.spark.engine import SparkEngine
from switchingflow.engines.spark.phases import flags
from switchingflow.engines.spark.read.events import SparkEvents
from switchingflow.engines.spark.runtime import compat, connect
from switchingflow.engines.spark.tables import SparkTable
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.feedback.rules import Rule
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.io.files.formats import is_table
from switchingflow.io.files.locations import LocalLocation, Location, is_remote
from switchingflow.io.tables.columns import KEY
from switchingflow.options import ReadSettings, Settings
from switchingflow.phases.detect.outputs import Names
from switchingflow.store import history
from switchingflow.store.outputs import Detection
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import ArrowTable, ParquetTable, Table


class ConnectEngine(SparkEngine):
    def __init__(self, spark: SparkSession) -> None:
        connect.check_client()
        super().__init__(spark)
        self._client = LocalEngine()

    def location(self, path: str) -> Location:
        if is_remote(path):
            raise UserError(
                f"Spark Connect has no file API to reach {path} with; give a folder on this machine or on a mounted "
                "volume, or use spark-submit"
            )
        return LocalLocation(path)

    def read_events(self, path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> SparkEvents:
        connect.check_workers(self.spark)
        return super().read_events(path, settings, needed)

    def events_of(self, table: Table, settings: ReadSettings) -> SparkEvents:
        connect.check_workers(self.spark)
        return super().events_of(table, settings)

    def read_rows(self, path: str, settings: ReadSettings, wanted: list[str]) -> Table | None:
        """Verdicts and friends are small, so the client reads a file of them."""
        if is_table(path, settings) or is_remote(path):
            return super().read_rows(path, settings, wanted)
        try:
            return self._client.read_rows(path, settings, wanted)
        except NeedsSpark as cause:
            raise UserError(f"{cause}, and Spark Connect has no file API to read it with") from None

    def adopted(self, table: Table, schema: pa.Schema | None = None, users_of: SparkEvents | None = None) -> SparkTable:
        """Of a history that must be sent, `users_of` spares the rows that these events do not need."""
        if isinstance(table, SparkTable):
            return table
        assert isinstance(table, ArrowTable)
        if isinstance(table, ParquetTable) and (frame := uploads.read_in_place(self.spark, table, schema)) is not None:
            return SparkTable(frame)
        parts = (part(None) for part in table.parts)
        if users_of:
            keys = compat.to_arrow(users_of.accepted.select(KEY).distinct())[KEY].combine_chunks()
            parts = (rows.filter(pc.is_in(rows["key"], keys)) for rows in parts)
        return SparkTable(uploads.uploaded(self.spark, parts, schema))

    def opened(self, table: Table) -> Table:
        return table

    def at_cutoff(self, table: Table, cutoff: float, columns: Mapping[str, Any]) -> Table:
        if isinstance(table, SparkTable):
            return super().at_cutoff(table, cutoff, columns)
        return self._client.at_cutoff(table, cutoff, columns)

    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        with connect.kept_alive(self.spark):
            return self._client.each(function, items, shared)

    @contextlib.contextmanager
    def fitting(
        self,
        events: SparkEvents,
        settings: Settings,
        checkpoints: Location | None = None,
        verdicts: Verdicts | None = None,
    ) -> Iterator[StoredModel]:
        with connect.kept_alive(self.spark):
            yield fitting.fit(events, settings, checkpoints, verdicts)

    @contextlib.contextmanager
    def calibrating(self, model: StoredModel) -> Iterator[tuple[Any, Any]]:
        with connect.kept_alive(self.spark), self._client.calibrating(model) as parts:
            yield parts

    @contextlib.contextmanager
    def detecting(
        self,
        model: StoredModel,
        events: SparkEvents,
        names: Names,
        settings: Settings,
        rules: Sequence[Rule] = (),
        lasting: bool = False,
        flags_folder: Location | None = None,
    ) -> Iterator[Detection]:
        model = dataclasses.replace(
            model,
            history=self.adopted(model.history, history.SCHEMA, events if flags.has_few_users(events, model) else None),
            rare_actions=model.rare_actions and self.adopted(model.rare_actions, history.RARE_SCHEMA),
        )
        yield flags.detect(model, events, names, settings, rules, _kept)


def _kept(rows: DataFrame) -> DataFrame:
    """A checkpoint takes the model out of later requests, and the server drops it when the client lets go of it.

    It is lazy, so that an error here is a refusal and never a fault in scoring.
    """
    with compat.unless_refused(rows), contextlib.suppress(DecodeError):  # PySpark cannot send a deep plan this way
        return rows.localCheckpoint(eager=False, storageLevel=StorageLevel.DISK_ONLY)
    return compat.persisted(rows)
