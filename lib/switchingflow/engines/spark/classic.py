"""The Spark engine in a classic session: files are read through Hadoop, and sweeps stay on the executors."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.engines.base import Result
from switchingflow.engines.local.engine import LocalEngine
from switchingflow.engines.spark.engine import SparkEngine
from switchingflow.engines.spark.phases import fitting, flags, packing
from switchingflow.engines.spark.phases.corpus import Cluster
from switchingflow.engines.spark.read.events import SparkEvents
from switchingflow.engines.spark.runtime import allocation, compat, tasks
from switchingflow.engines.spark.runtime.storage import HadoopLocation
from switchingflow.engines.spark.tables import SparkTable, with_columns
from switchingflow.feedback.rules import Rule
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.io.files.locations import Location
from switchingflow.options import ReadSettings, Settings
from switchingflow.phases.detect.outputs import Names
from switchingflow.store import history
from switchingflow.store.outputs import Detection
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import ParquetTable, Table


class ClassicEngine(SparkEngine):
    def location(self, path: str) -> Location:
        return HadoopLocation(self.spark, path)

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
        return SparkTable(compat.from_arrow(self.spark, with_columns(table.collect(), schema)))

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

    @contextlib.contextmanager
    def fitting(
        self,
        events: SparkEvents,
        settings: Settings,
        checkpoints: Location | None = None,
        verdicts: Verdicts | None = None,
    ) -> Iterator[StoredModel]:
        if not checkpoints:
            self._check_keeps_blocks()
        with self._cluster() as cluster:
            yield fitting.fit(cluster, events, settings, checkpoints, verdicts)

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
            yield cluster, packing.StoredLog(frame, model.widths, model.fitted.metadata.events)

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
        if lasting:
            self._check_keeps_blocks()
        with contextlib.ExitStack() as stack:

            def cached(rows: DataFrame) -> DataFrame:
                stack.callback(rows.unpersist)
                return rows.persist(StorageLevel.DISK_ONLY)

            keep = self._materialised if lasting else cached
            yield flags.detect(self.placed(model), events, names, settings, rules, keep, flags_folder)

    def alongside(self, work: Callable[[], Result]) -> contextlib.AbstractContextManager[Future[Result]]:  # type: ignore[override]
        """Planning is serial, and leaves cores idle."""
        return super().alongside(tasks.in_same_job_group(self.spark, work))
