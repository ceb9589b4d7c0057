"""The engine that scales: all that it does with DataFrames, in a classic session or through Spark Connect."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.engines.base import Engine
from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.phases import flags, packing
from switchingflow.engines.spark.read import events as reading
from switchingflow.engines.spark.read.events import Events
from switchingflow.engines.spark.read.instants import to_local
from switchingflow.engines.spark.runtime import compat
from switchingflow.engines.spark.tables import SparkTable
from switchingflow.feedback.rules import ALL_KINDS, KIND_OF_BIT, Rule
from switchingflow.io.conditions.filtering import refusal
from switchingflow.io.tables.columns import ACTION, DAY, ID, KEY, PREFIX, PROBLEM, ROLE, TIME, USER
from switchingflow.options import ReadSettings
from switchingflow.phases.detect.outputs import Names
from switchingflow.store.tables import Table

PLACE, LENGTH = PREFIX + "place", PREFIX + "length"
PARTS_PER_TASK = 20  # of a generated table, for files of a few million rows


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark

    def read_events(self, path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> Events:
        return reading.read_events(self.spark, path, settings, needed)

    def read_rows(self, path: str, settings: ReadSettings, wanted: list[str]) -> Table | None:
        if (frame := reading.read_source(self.spark, path, settings, wanted).frame) is None:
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

    @abstractmethod
    def adopted(self, table: Table, schema: pa.Schema | None = None) -> SparkTable:
        """With a `schema`, Spark need not look for one, and gives nulls for the columns that older formats lack."""

    def generated(self, make: Callable[[int], pa.Table], n_parts: int, partitions: int | None) -> Table:
        def rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (each for batch in batches for part in batch["id"].to_pylist() for each in make(part).to_batches())

        numbers = self.spark.range(0, n_parts, 1, partitions or -(-n_parts // PARTS_PER_TASK))
        return SparkTable(numbers.mapInArrow(rows, from_arrow_schema(make(n_parts - 1).schema)))

    def with_matches(self, events: Events, rule: Rule, kind_column: str, name: str) -> Events:
        frame = events.frame.withColumn(name, F.lit(0 if rule.where else ALL_KINDS))
        if rule.may_name(DAY):
            frame = frame.withColumn(DAY, to_local(F.col(TIME), events.settings.time_zone).cast("date"))
        if not rule.where:
            return events.replace(frame, events.counted)
        by_kind = {1 << bit: kind for bit, kind in enumerate(KIND_OF_BIT)}
        kinds = by_kind if rule.may_name(kind_column) else {ALL_KINDS: None}
        first, *others = (F.lit(kind).cast("string") for kind in kinds.values())
        frame = frame.withColumn(kind_column, first)
        try:
            compat.analyse(frame.where(rule.where))
        except AnalysisException as error:
            cause = str(error).strip().splitlines()[0].split(" Did you mean")[0]
            raise refusal("ignore", rule.where, frame.columns, cause) from None
        for bits, following in zip(kinds, [*others, first]):  # each step also sets the kind for the next
            matched = F.when(F.expr(rule.where), bits).otherwise(0)
            frame = frame.withColumns({name: F.col(name) + matched, kind_column: following})
        return events.replace(frame.drop(kind_column), events.counted)

    def at_cutoff(self, table: Table, cutoff: float, columns: Mapping[str, Any]) -> Table:
        return SparkTable(flags.at_cutoff(self.adopted(table).frame, cutoff, columns))

    def every_row(self, table: Table, events: Events, names: Names) -> DataFrame:
        """The flags, and the unusable rows with nulls and a `reason`."""
        frame = self.adopted(table).frame
        if not events.rejections:
            return frame
        blanks = [
            (F.col(PROBLEM) if name == "reason" else F.lit(None)).cast(kind) for name, kind in names.types.items()
        ]
        return frame.union(events.unusable.select(*map(column, names.carried), *blanks))
