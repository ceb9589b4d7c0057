"""The events of a log in a DataFrame."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from switchingflow.data.rows import HASHED
from switchingflow.data.sequences import NO_VALUE, TARGET
from switchingflow.engines.events import Events, Rewrite
from switchingflow.engines.spark.columns import (
    ACTION,
    DAY,
    ID,
    KEY,
    PREFIX,
    ROLE,
    TIME,
    USER,
    column,
    kept_names,
)
from switchingflow.engines.spark.read import census, conditions, derived
from switchingflow.engines.spark.read.conditions import SCORED_AS, TRAINS
from switchingflow.engines.spark.read.extract import Extract
from switchingflow.engines.spark.read.fields import field
from switchingflow.engines.spark.read.ids import Spelling
from switchingflow.engines.spark.read.instants import to_local
from switchingflow.engines.spark.runtime import compat
from switchingflow.engines.spark.tables import SparkTable
from switchingflow.feedback.rules import ALL_KINDS, KIND_OF_BIT, Rule
from switchingflow.io import events as shared
from switchingflow.io.events import SCORING_CONDITIONS
from switchingflow.io.tables.columns import PROBLEM, RAW
from switchingflow.store.tables import Table

PLACE, LENGTH = PREFIX + "place", PREFIX + "length"


@dataclass(frozen=True, kw_only=True)
class SparkEvents(Events):
    frame: DataFrame  # the input's columns, and the working ones
    order: list[str]  # sorts one user's events
    spelling: Spelling  # for `as_text`, to find the same ids in a table made from these rows
    counted: pa.Table | None  # the census of these rows, if it is at hand
    has_many_actions: bool  # too many for a census
    extract: Extract | None  # of these rows, if reading kept one for a fit

    @property
    def accepted(self) -> DataFrame:
        return self.frame.where(F.col(PROBLEM).isNull())

    @property
    def unusable(self) -> DataFrame:
        return self.frame.where(F.col(PROBLEM).isNotNull() & (F.col(ROLE) == TARGET))

    @cached_property
    def _census(self) -> pa.Table | None:
        return self.counted if self.counted is not None or self.has_many_actions else census.take(self.frame)

    @cached_property
    def by_action(self) -> pa.Table | None:
        """The `count` of the accepted rows by action, if the actions are few."""
        found = self._census
        return found if found is None else census.summed(found.filter(found[PROBLEM].is_null()), [ID, ACTION])

    @cached_property
    def tallies(self) -> dict[tuple[int, str | None], int]:
        if self._census is None:
            return {(role, problem): n for role, problem, n in self.frame.groupBy(ROLE, PROBLEM).count().collect()}
        return {
            (row[ROLE], row[PROBLEM]): row["count"] for row in census.summed(self._census, [ROLE, PROBLEM]).to_pylist()
        }

    @property
    def n_accepted(self) -> int:
        return self.tallies.get((TARGET, None), 0)

    @property
    def rejections(self) -> dict[str, int]:
        return dict(sorted((problem, n) for (role, problem), n in self.tallies.items() if problem and role == TARGET))

    def _unusable_example(self, names: list[str]) -> Sequence[str | None]:
        faults = self.unusable.where(F.col(PROBLEM) != shared.COPY)
        return faults.select(*(field(self.frame, name).value.cast("string") for name in names)).head() or ()

    def replace(self, frame: DataFrame, counted: pa.Table | None = None, extract: Extract | None = None) -> Self:
        return dataclasses.replace(self, frame=frame, counted=counted, extract=extract)

    def for_training(self) -> Self:
        if not self.settings.train_where:
            return self
        if TRAINS not in self.frame.columns:
            return self.replace(conditions.with_trains(self.frame, self.settings).where(F.col(TRAINS)))
        counted = None if self.counted is None else self.counted.filter(self.counted[TRAINS])
        return self.replace(self.frame.where(F.col(TRAINS)), counted, self.extract and self.extract.for_training())

    def for_scoring(self) -> Self:
        frame, counted = self.frame, self.counted
        if not any(getattr(self.settings, option) for option in SCORING_CONDITIONS):
            return self
        if SCORED_AS not in frame.columns:
            frame, counted = conditions.with_scored_as(frame, self.settings), None
        if counted is not None:
            counted = counted.filter(counted[SCORED_AS].is_valid()).drop_columns(ROLE).rename_columns({SCORED_AS: ROLE})
        return self.replace(frame.where(F.col(SCORED_AS).isNotNull()).withColumn(ROLE, F.col(SCORED_AS)), counted)

    def other_columns(self) -> list[Column]:
        """The hashes of the attributes, and the values, as `histories_of` takes them."""
        hashes = [
            F.when(F.col(text).isNull(), NO_VALUE).otherwise(F.xxhash64(text)).alias(f"{HASHED}{i}")
            for i, text in enumerate(self.attributes.values())
        ]
        return [*hashes, *map(F.col, self.values.values())]

    def rejected_rows(self) -> Table:
        kept = kept_names(self.columns, ("reason", "raw"))
        rows = self.unusable.select(
            *(column(old).alias(new) for old, new in kept.items()),
            F.col(PROBLEM).alias("reason"),
            F.col(RAW).alias("raw"),
        )
        return SparkTable(rows if self.rejections else rows.limit(0))

    def accepted_rows(self) -> Table:
        return SparkTable(self.accepted.select(*map(column, self.columns)))

    def latest_time(self) -> int | None:
        return self.accepted.agg(F.max(TIME)).collect()[0][0]

    def ordered(self, users: Sequence[str] | None = None, most: int | None = None) -> pa.Table:
        rows = self.accepted
        if users is not None:
            rows = rows.join(
                self.frame.sparkSession.createDataFrame([(each,) for each in users], f"{USER} string"), USER, "semi"
            )
        if most:
            rows = rows.where(F.pmod(KEY, F.lit(10**6)) < most / max(self.n_accepted, 1) * 10**6)
        rows = rows.orderBy(USER, *self.order)
        wanted: tuple[Column | str, ...] = (
            USER,
            KEY,
            ACTION,
            ID,
            TIME,
            ROLE,
            *self.attributes.values(),
            *self.other_columns(),
        )
        return compat.to_arrow((rows.limit(5 * most) if most else rows).select(*wanted))

    def split(self, share: float, whole_users: bool) -> tuple[Self, Self]:
        events, frame, user = self, self.frame, Window.partitionBy(USER)
        if whole_users:
            is_late = F.pmod(F.shiftright(KEY, 32), F.lit(100)) < 100 * share
        else:
            places = {PLACE: F.row_number().over(user.orderBy(*events.order)), LENGTH: F.count("*").over(user)}
            frame, is_late = events.accepted.withColumns(places), F.col(PLACE) > F.ceil((1 - share) * F.col(LENGTH))
            if events.time is None:
                frame = frame.withColumn(TIME, F.col(PLACE).cast("long"))
                events = dataclasses.replace(events, time=PLACE)
        return events.replace(frame.where(~is_late)), events.replace(frame.where(is_late))

    def action_counts(self, rewrite: Rewrite | None, most: int, rarest: bool = False) -> pa.Table:
        return derived.action_counts(self, rewrite, most, rarest)

    def _with_actions(self, name: str, rewrite: Rewrite) -> Self:
        return derived.with_actions(self, name, rewrite)

    def with_matches(self, rule: Rule, kind_column: str, name: str) -> Self:
        frame = self.frame.withColumn(name, F.lit(0 if rule.where else ALL_KINDS))
        if rule.may_name(DAY):
            frame = frame.withColumn(DAY, to_local(F.col(TIME), self.settings.time_zone).cast("date"))
        if not rule.where:
            return self.replace(frame, self.counted)
        by_kind = {1 << bit: kind for bit, kind in enumerate(KIND_OF_BIT)}
        kinds = by_kind if rule.may_name(kind_column) else {ALL_KINDS: None}
        first, *others = (F.lit(kind).cast("string") for kind in kinds.values())
        frame = frame.withColumn(kind_column, first)

        def build() -> DataFrame:
            holds, rows = conditions.checked(frame, str(rule.where), "ignore"), frame
            for bits, following in zip(kinds, [*others, first]):  # each step also sets the kind for the next
                rows = rows.withColumns({name: F.col(name) + F.when(holds, bits).otherwise(0), kind_column: following})
            return rows.drop(kind_column)

        return self.replace(conditions.in_zone(frame, self.settings.time_zone, [rule.where], build), self.counted)
