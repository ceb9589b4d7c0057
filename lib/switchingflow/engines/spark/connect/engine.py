"""Rows are read, packed and scored on the cluster. Fits run on the client, and folders are on its disks."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from google.protobuf.message import DecodeError  # type: ignore[import-untyped, unused-ignore]
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from switchingflow.data.corpus import Corpus
from switchingflow.data.histories import Histories
from switchingflow.engines.base import Scored
from switchingflow.engines.local import memory
from switchingflow.engines.local.corpus import threaded
from switchingflow.engines.local.engine import LocalEngine
from switchingflow.engines.spark import scoring
from switchingflow.engines.spark.connect import uploads
from switchingflow.engines.spark.engine import SparkEngine
from switchingflow.engines.spark.read.catalogs import read_table
from switchingflow.engines.spark.rows import SparkRows, n_partitions
from switchingflow.engines.spark.runtime import compat, connect, downloads
from switchingflow.engines.spark.runtime.pickling import compressed, decompressed
from switchingflow.engines.spark.tables import SparkTable
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.io.files.formats import is_table
from switchingflow.io.files.locations import LocalLocation, Location, is_remote
from switchingflow.io.inputs import Origin
from switchingflow.io.tables.columns import KEY
from switchingflow.io.tables.table import ArrowTable, ParquetTable, Table
from switchingflow.options import ReadSettings, Settings
from switchingflow.reading.events import Events
from switchingflow.reading.rows import Rows
from switchingflow.store import history
from switchingflow.store.checkpoints import Checkpoints
from switchingflow.store.stored_model import StoredModel

MOST_EVENTS = 50_000_000  # packed, they pass through the server's driver, whose results may by default take 1 GiB


class ConnectEngine(SparkEngine):
    block_layout = LocalEngine.block_layout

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

    def fetch(
        self, path: str, settings: ReadSettings, wanted: list[str], needed: Sequence[str] = ()
    ) -> tuple[Rows | None, Origin]:
        if not is_table(path, settings):
            raise UserError(
                f"{path} is not the name of a table, and Spark Connect has no file API to list and check files with; "
                "give a catalog's table, pass a DataFrame in Python, or use --engine local for a file on this machine"
            )
        connect.check_workers(self.spark)
        return SparkRows(read_table(self.spark, path, True)[0], self.cache), Origin()

    def rows_of(self, table: Table) -> Rows:
        connect.check_workers(self.spark)
        return super().rows_of(table)

    def read_rows(self, path: str, settings: ReadSettings, wanted: list[str]) -> Table | None:
        """Verdicts and friends are small, so the client reads a file of them."""
        if is_table(path, settings) or is_remote(path):
            return super().read_rows(path, settings, wanted)
        try:
            return self._client.read_rows(path, settings, wanted)
        except NeedsSpark as cause:
            raise UserError(f"{cause}, and Spark Connect has no file API to read it with") from None

    def adopted(self, table: Table, schema: pa.Schema | None = None, users_of: Events | None = None) -> SparkTable:
        """If a history must be sent, `users_of` spares the rows that these events do not need."""
        if isinstance(table, SparkTable):
            return table
        assert isinstance(table, ArrowTable)
        if isinstance(table, ParquetTable) and (frame := uploads.read_in_place(self.spark, table, schema)) is not None:
            return SparkTable(frame)
        parts = (part(None) for part in table.parts)
        if users_of:
            keys = compat.to_arrow(scoring.user_keys(users_of))[KEY].combine_chunks()
            parts = (rows.filter(pc.is_in(rows["key"], keys)) for rows in parts)
        return SparkTable(uploads.uploaded(self.spark, parts, schema))

    def opened(self, table: Table) -> Table:
        return table

    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        with connect.kept_alive(self.spark):
            return self._client.each(function, items, shared)

    def n_blocks(self, events: Events, settings: Settings) -> int:
        """Refuses a log that the client has no room for. Further columns and its free memory lower the limit."""
        n_further = len(events.attributes) + len(events.values)
        by_memory = (memory.available() - memory.BASE_BYTES) // (memory.ROW_BYTES + memory.CELL_BYTES * n_further)
        if events.n_accepted > (most := max(min(2 * MOST_EVENTS // (2 + n_further), by_memory), 0)):
            raise UserError(
                f"through Spark Connect a fit runs on the client, which has room for {most:,} events, and "
                f"{events.name} has {events.n_accepted:,}; learn from fewer users or days with --train-where, or fit "
                "with spark-submit or on dedicated compute and bring the model folder here, since scoring has no such "
                "limit"
            )
        return self._client.n_blocks(events, settings)

    @contextlib.contextmanager
    def packed(
        self, events: Events, n_blocks: int, settings: Settings, checkpoints: Checkpoints | None
    ) -> Iterator[Corpus]:
        with (
            connect.kept_alive(self.spark),
            threaded(self._fetched(events, settings).split(n_blocks), settings, checkpoints) as corpus,
        ):
            yield corpus

    def _fetched(self, events: Events, settings: Settings) -> Histories:
        """The users are put in key order, so that a resumed fit gets the same blocks from any cluster."""
        blocks = self._blocks(events, n_partitions(self.spark, events.n_accepted, settings.partitions)).map(compressed)
        log = Histories.concatenate(list(map(decompressed, downloads.made_from(blocks.frame, blocks.task))))
        return log.select(np.argsort(log.keys, kind="stable"))

    def history_of(self, corpus: Corpus) -> Table:
        return self._client.history_of(corpus)

    def kept(self, model: StoredModel) -> StoredModel:
        return dataclasses.replace(model, rare_actions=model.rare_actions and self._client.adopted(model.rare_actions))

    @contextlib.contextmanager
    def calibrating(self, model: StoredModel) -> Iterator[tuple[Any, Any]]:
        with connect.kept_alive(self.spark), self._client.calibrating(model) as parts:
            yield parts

    def scoring(
        self,
        model: StoredModel,
        events: Events,
        rows: Rows,
        detector: BlockDetector,
        partitions: int | None,
        lasting: bool,
    ) -> Scored:
        assert isinstance(rows, SparkRows)
        model = dataclasses.replace(
            model,
            history=self.adopted(
                model.history, history.SCHEMA, events if scoring.has_few_users(events, model) else None
            ),
            rare_actions=model.rare_actions and self.adopted(model.rare_actions, history.RARE_SCHEMA),
        )
        return scoring.scored(model, events, rows.frame, detector, partitions, _kept)


def _kept(rows: DataFrame) -> DataFrame:
    """A checkpoint takes the model out of later requests, and the server drops it when the client lets go of it.

    It is lazy, so that an error here is a refusal and never a fault in scoring.
    """
    with compat.unless_refused(rows), contextlib.suppress(DecodeError):  # PySpark cannot send a deep plan this way
        return rows.localCheckpoint(eager=False, storageLevel=StorageLevel.DISK_ONLY)
    return compat.persisted(rows)
