"""The engine that scales: rows and sweeps stay on Spark's executors."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.engine import Engine, Result
from switchingflow.feedback.rules import ALL_KINDS, KIND_OF_BIT, Rule
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.io.columns import ACTION, DAY, ID, KEY, PREFIX, PROBLEM, ROLE, TIME, USER
from switchingflow.io.conditions import refusal
from switchingflow.io.locations import Location
from switchingflow.method.outputs import Names
from switchingflow.options import ReadSettings, Settings
from switchingflow.spark.columns import column
from switchingflow.spark.phases import fitting, flags, packing
from switchingflow.spark.phases.corpus import Cluster
from switchingflow.spark.read import events as reading
from switchingflow.spark.read.events import Events
from switchingflow.spark.read.instants import to_local
from switchingflow.spark.read.sources import read_source
from switchingflow.spark.runtime import compat, tasks
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.tables import SparkTable
from switchingflow.store import history
from switchingflow.store.outputs import Detection
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import ParquetTable, Table

PLACE, LENGTH = PREFIX + "place", PREFIX + "length"
PARTS_PER_TASK = 20  # of a generated table, for files of a few million rows


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark

    def location(self, path: str) -> Location:
        return HadoopLocation(self.spark, path)

    def read_events(self, path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> Events:
        return reading.read_events(self.spark, path, settings, needed)

    def read_rows(self, path: str, settings: ReadSettings, wanted: list[str]) -> Table | None:
        if (frame := read_source(self.spark, path, settings, wanted).frame) is None:
            return None
        return SparkTable(frame.select(*(column(name) for name in frame.columns if not name.startswith(PREFIX))))

    def events_of(self, table: Table, settings: ReadSettings) -> Events:
        return reading.events_of(self.adopted(table).frame, settings)

    def for_training(self, events: Events) -> Events:
        return reading.for_training(events)

    def for_scoring(self, events: Events) -> Events:
        return reading.for_scoring(events)

    def rejected(self, events: Events) -> Table:
        return SparkTable(events.rejected if events.rejections else events.rejected.limit(0))

    def accepted(self, events: Events) -> Table:
        return SparkTable(events.accepted.select(*map(column, events.columns)))

    def ordered(self, events: Events, users: Sequence[str] | None = None, most: int | None = None) -> pa.Table:
        rows = events.accepted
        if users is not None:
            rows = rows.join(self.spark.createDataFrame([(each,) for each in users], f"{USER} string"), USER, "semi")
        if most:
            rows = rows.where(F.pmod(KEY, F.lit(10**6)) < most / max(events.n_accepted, 1) * 10**6)
        rows = rows.orderBy(USER, *events.order)
        wanted: tuple[Column | str, ...] = (
            USER,
            KEY,
            ACTION,
            ID,
            TIME,
            ROLE,
            *events.attributes.values(),
            *packing.other_columns(events),
        )
        return compat.to_arrow((rows.limit(5 * most) if most else rows).select(*wanted))

    def split(self, events: Events, share: float, whole_users: bool) -> tuple[Events, Events]:
        frame, user = events.frame, Window.partitionBy(USER)
        if whole_users:
            is_late = F.pmod(F.shiftright(KEY, 32), F.lit(100)) < 100 * share
        else:
            places = {PLACE: F.row_number().over(user.orderBy(*events.order)), LENGTH: F.count("*").over(user)}
            frame, is_late = events.accepted.withColumns(places), F.col(PLACE) > F.ceil((1 - share) * F.col(LENGTH))
            if events.time is None:
                frame = frame.withColumn(TIME, F.col(PLACE).cast("long"))
                events = dataclasses.replace(events, time=PLACE)
        return events.replace(frame.where(~is_late)), events.replace(frame.where(is_late))

    def adopted(self, table: Table, schema: pa.Schema | None = None) -> SparkTable:
        """With a `schema`, Spark need not look for one, and gives nulls for the columns that older formats lack."""
        if isinstance(table, SparkTable):
            return table
        if isinstance(table, ParquetTable) and (isinstance(table.folder, HadoopLocation) or self._runs_here()):
            reader = self.spark.read.schema(from_arrow_schema(schema)) if schema else self.spark.read
            return SparkTable(
                reader.parquet(*(each.pattern for each in (table.files if table.names else [table.folder])))
            )
        rows = table.collect()
        for lacking in (each for each in schema or () if each.name not in rows.column_names):
            rows = rows.append_column(lacking, pa.nulls(len(rows), lacking.type))
        return SparkTable(compat.from_arrow(self.spark, rows))

    def _runs_here(self) -> bool:
        return str(self.spark.sparkContext.master).startswith("local")

    def generated(self, make: Callable[[int], pa.Table], n_parts: int, partitions: int | None) -> Table:
        def rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (each for batch in batches for part in batch["id"].to_pylist() for each in make(part).to_batches())

        numbers = self.spark.range(0, n_parts, 1, partitions or -(-n_parts // PARTS_PER_TASK))
        return SparkTable(numbers.mapInArrow(rows, from_arrow_schema(make(n_parts - 1).schema)))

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
        self, events: Events, settings: Settings, checkpoints: Location | None = None, verdicts: Verdicts | None = None
    ) -> Iterator[StoredModel]:
        with self._cluster() as cluster:
            yield fitting.fit(cluster, events, settings, checkpoints, verdicts)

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
        events: Events,
        names: Names,
        settings: Settings,
        rules: Sequence[Rule] = (),
        lasting: bool = False,
    ) -> Iterator[Detection]:
        with contextlib.ExitStack() as stack:

            def cached(rows: DataFrame) -> DataFrame:
                stack.callback(rows.unpersist)
                return rows.persist(StorageLevel.DISK_ONLY)

            keep = self._materialised if lasting else cached
            yield flags.detect(self.placed(model), events, names, settings, rules, keep)

    def with_matches(self, events: Events, rule: Rule, kind_column: str, name: str) -> Events:
        frame = events.frame.withColumn(name, F.lit(0 if rule.where else ALL_KINDS))
        if rule.may_name(DAY):
            frame = frame.withColumn(DAY, to_local(F.col(TIME), events.settings.time_zone).cast("date"))
        kinds = (
            [(kind, 1 << bit) for bit, kind in enumerate(KIND_OF_BIT)]
            if rule.may_name(kind_column)
            else [(None, ALL_KINDS)]
        )
        for kind, bits in kinds if rule.where else ():
            frame = frame.withColumn(kind_column, F.lit(kind).cast("string"))
            try:
                frame.where(str(rule.where)).schema  # noqa: B018  # analysing it finds mistakes
            except AnalysisException as error:
                cause = str(error).strip().splitlines()[0].split(" Did you mean")[0]
                raise refusal("ignore", str(rule.where), frame.columns, cause) from None
            frame = frame.withColumn(name, F.col(name) + F.when(F.expr(str(rule.where)), bits).otherwise(0))
        return events.replace(frame.drop(kind_column), events.counted)

    def at_cutoff(self, table: Table, cutoff: float, columns: Mapping[str, Any]) -> Table:
        return SparkTable(flags.at_cutoff(self.adopted(table).frame, cutoff, columns))

    def alongside(self, work: Callable[[], Result]) -> contextlib.AbstractContextManager[Future[Result]]:  # type: ignore[override]
        """Planning is serial, and leaves cores idle."""
        return super().alongside(tasks.in_same_job_group(self.spark, work))

    def every_row(self, table: Table, events: Events, names: Names) -> DataFrame:
        """The flags, and the unusable rows with nulls and a `reason`."""
        frame = self.adopted(table).frame
        if not events.rejections:
            return frame
        blanks = [
            (F.col(PROBLEM) if name == "reason" else F.lit(None)).cast(kind) for name, kind in names.types.items()
        ]
        return frame.union(events.unusable.select(*map(column, names.carried), *blanks))
