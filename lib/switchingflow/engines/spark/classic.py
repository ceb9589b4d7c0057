"""The Spark engine in a classic session: files are read through Hadoop, and sweeps stay on the executors."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.data.corpus import Corpus
from switchingflow.engines.base import Result, Scored
from switchingflow.engines.local.engine import LocalEngine
from switchingflow.engines.spark import histories, scoring
from switchingflow.engines.spark.corpus import Cluster, SparkCorpus
from switchingflow.engines.spark.engine import SparkEngine
from switchingflow.engines.spark.read.fetching import HadoopFetcher
from switchingflow.engines.spark.rows import SparkRows, n_partitions
from switchingflow.engines.spark.runtime import allocation, compat, tasks
from switchingflow.engines.spark.runtime.storage import HadoopLocation
from switchingflow.engines.spark.tables import SparkTable, filled_out
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.io.files.locations import Location
from switchingflow.io.inputs import Origin
from switchingflow.io.tables.table import ParquetTable, Table
from switchingflow.options import ReadSettings, Settings
from switchingflow.reading.events import Events
from switchingflow.reading.rows import Rows
from switchingflow.store import history
from switchingflow.store.checkpoints import Checkpoints
from switchingflow.store.stored_model import StoredModel


class ClassicEngine(SparkEngine):
    block_layout = "spark"

    def location(self, path: str) -> Location:
        return HadoopLocation(self.spark, path)

    def fetch(
        self, path: str, settings: ReadSettings, wanted: list[str], needed: Sequence[str] = ()
    ) -> tuple[Rows | None, Origin]:
        frame, origin = HadoopFetcher(self.spark, self.cache, settings, needed).fetch(path, wanted)
        return None if frame is None else SparkRows(frame, self.cache), origin

    def read_rows(self, path: str, settings: ReadSettings, wanted: list[str]) -> Table | None:
        """A file that spark-submit sent along with --files is on the driver's disk alone."""
        if os.path.isfile(path):
            given = self.location(path)
            is_shared = (self._runs_here() or os.path.isabs(path)) if given.is_local else given.exists()
            if not is_shared:
                return LocalEngine().read_rows(path, settings, wanted)
        return super().read_rows(path, settings, wanted)

    def adopted(self, table: Table, schema: pa.Schema | None = None) -> SparkTable:
        if isinstance(table, SparkTable):
            return table
        if isinstance(table, ParquetTable) and (isinstance(table.folder, HadoopLocation) or self._runs_here()):
            reader = self.spark.read.schema(from_arrow_schema(schema)) if schema else self.spark.read
            return SparkTable(
                reader.parquet(*(each.pattern for each in (table.files if table.names else [table.folder])))
            )
        return SparkTable(compat.from_arrow(self.spark, filled_out(table.collect(), schema)))

    def _runs_here(self) -> bool:
        return str(self.spark.sparkContext.master).startswith("local")

    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        return Cluster(self.spark).each(function, items, shared)

    @contextlib.contextmanager
    def _cluster(self) -> Iterator[Cluster]:
        cluster = Cluster(self.spark)
        try:
            yield cluster
        finally:
            cluster.release()

    def n_blocks(self, events: Events, settings: Settings) -> int:
        return n_partitions(self.spark, events.n_accepted, settings.partitions)

    @contextlib.contextmanager
    def packed(
        self, events: Events, n_blocks: int, settings: Settings, checkpoints: Checkpoints | None
    ) -> Iterator[Corpus]:
        if not checkpoints:
            self._check_keeps_blocks()
        blocks = self._blocks(events, n_blocks)
        with self._cluster() as cluster:
            cluster.checkpoints, cluster.in_memory = checkpoints, n_blocks <= self.spark.sparkContext.defaultParallelism
            yield SparkCorpus(cluster, cluster.keep(compat.arrow_batches(blocks.frame).mapPartitions(blocks.task)))

    def history_of(self, corpus: Corpus) -> Table:
        assert isinstance(corpus, SparkCorpus)
        return SparkTable(histories.history_frame(self.spark, corpus.blocks))

    def _check_keeps_blocks(self) -> None:
        allocation.check_keeps_blocks(self.spark.sparkContext.getConf(), self.spark.sparkContext.getCheckpointDir())

    def _materialised(self, frame: DataFrame) -> DataFrame:
        return frame.checkpoint() if self.spark.sparkContext.getCheckpointDir() else compat.local_checkpoint(frame)

    def placed(self, model: StoredModel) -> StoredModel:
        return self._with_frames(model)

    def kept(self, model: StoredModel) -> StoredModel:
        return self._with_frames(model, self._materialised)

    def _with_frames(self, model: StoredModel, then: Callable[[DataFrame], DataFrame] = lambda it: it) -> StoredModel:
        def table(given: Table, schema: pa.Schema) -> Table:
            return SparkTable(then(self.adopted(given, schema).frame))

        rare_actions = model.rare_actions and table(model.rare_actions, history.RARE_SCHEMA)
        return dataclasses.replace(model, history=table(model.history, history.SCHEMA), rare_actions=rare_actions)

    @contextlib.contextmanager
    def calibrating(self, model: StoredModel) -> Iterator[tuple[Any, Any]]:
        frame = self.adopted(model.history, history.SCHEMA).frame
        with self._cluster() as cluster:
            yield cluster, histories.StoredLog(frame, model.widths, model.fitted.metadata.events)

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
        if lasting:
            self._check_keeps_blocks()
        keep = self._materialised if lasting else self.cache
        return scoring.scored(self.placed(model), events, rows.frame, detector, partitions, keep)

    def alongside(self, work: Callable[[], Result]) -> contextlib.AbstractContextManager[Future[Result]]:  # type: ignore[override]
        """Planning is serial, and leaves cores idle."""
        return super().alongside(tasks.in_same_job_group(self.spark, work))
