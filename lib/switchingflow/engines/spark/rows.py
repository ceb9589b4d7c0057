"""The reader's rows as a DataFrame, and its batches as Arrow tables on the executors."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow import limits
from switchingflow.engines.spark.columns import arrow_schema, column, spark_schema
from switchingflow.engines.spark.conditions import with_conditions, with_matches
from switchingflow.engines.spark.distributed import Distributed, Keep
from switchingflow.engines.spark.read.instants import from_local, to_local
from switchingflow.engines.spark.runtime.compat import parallelism, to_arrow
from switchingflow.engines.spark.tables import SparkTable, with_column
from switchingflow.io.tables import large
from switchingflow.io.tables.columns import DAY, KEY, USER
from switchingflow.io.tables.table import Table
from switchingflow.io.tables.texts import Values, compacted, decoded, where_any, with_columns
from switchingflow.reading.rows import Batches, Conditions, Rows, Step, input_names

BLOCK_EVENTS = 2_000_000
# A row with the input's own columns is taken to be this many times as large as one without.
INPUTS_FACTOR = 8


def n_partitions(spark: SparkSession, n_events: int, given: int | None = None) -> int:
    """Picks whole rounds of the cores, in blocks that stay within a worker's memory whatever is asked for."""
    if given:
        return max(given, -(-n_events // (2 * BLOCK_EVENTS)))
    cores = min(parallelism(spark), max(n_events // 20_000, 1))
    return cores * max(-(-n_events // (BLOCK_EVENTS * cores)), 1)


@dataclass(frozen=True)
class SparkRows(Rows):
    frame: DataFrame
    cache: Keep  # keeps a frame until the job ends

    @functools.cached_property
    def schema(self) -> pa.Schema:
        return arrow_schema(self.frame)

    def head(self, columns: Sequence[str], n: int) -> pa.Table:
        rows = self.frame.where(column(columns[0]).cast("string") != "").select(*map(column, columns))
        return to_arrow(rows.limit(n))

    def count_nulls(self, column: str) -> tuple[int, int]:
        n_rows, n_filled = self.frame.agg(F.count("*"), F.count(column)).collect()[0]
        return n_rows, n_rows - n_filled

    def with_column(self, name: str, sources: Sequence[str], make: Callable[[pa.Table], Values]) -> Rows:
        return replace(self, frame=with_column(self.frame, name, sources, make))

    def with_days(self, time: str, zone: str) -> Rows:
        value = column(time)
        is_instant = isinstance(self.frame.schema[time].dataType, T.TimestampType)
        micros = F.unix_micros(value) if is_instant else from_local(value.cast("timestamp_ntz"), zone)
        return replace(self, frame=self.frame.withColumn(DAY, to_local(micros, zone).cast("date")))

    def with_conditions(self, conditions: Conditions, zone: str) -> Rows:
        return replace(self, frame=with_conditions(self.frame, conditions, zone))

    def with_matches(self, name: str, condition: str, zone: str, column: str, cases: Mapping[int, str | None]) -> Rows:
        return replace(self, frame=with_matches(self.frame, name, condition, zone, column, cases))

    def where_any(self, columns: Sequence[str]) -> SparkRows:
        return replace(self, frame=self.frame.where(functools.reduce(operator.or_, map(F.col, columns))))

    def batches(self, columns: Sequence[str], function: Step) -> Batches:
        return SparkBatches(Scan(self, columns, function))

    def table(self, is_empty: bool = False) -> Table:
        return SparkTable(self.frame.limit(0) if is_empty else self.frame)

    def cached(self) -> Rows:
        return replace(self, frame=self.cache(self.frame))


@dataclass(frozen=True)
class Tables:
    """Tables on the executors, beside an empty one here that shows their columns."""

    distributed: Distributed
    blank: pa.Table

    def mapped(self, step: Step) -> Tables:
        return Tables(self.distributed.map(step), step(self.blank))


@dataclass(frozen=True)
class Scan:
    """Tables that a function makes from some columns of a DataFrame."""

    source: SparkRows
    columns: Sequence[str]
    function: Step

    def tables(self, with_inputs: bool) -> Tables:
        inputs, function = input_names(self.source.schema.names) if with_inputs else [], self.function
        names = list(dict.fromkeys([*self.columns, *inputs]))
        found = Tables(Distributed.of_tables(self.source.frame, names), self.source.schema.empty_table().select(names))
        return found.mapped(lambda table: with_columns(function(table), {name: table[name] for name in inputs}))


@dataclass(frozen=True)
class Shuffle:
    """Tables that a step makes from all rows of some keys."""

    before: SparkBatches
    key: str
    step: Step
    needs_inputs: bool

    @property
    def source(self) -> SparkRows:
        return self.before.origin.source

    def tables(self, with_inputs: bool) -> Tables:
        is_wide = with_inputs or self.needs_inputs
        n = n_partitions(self.source.frame.sparkSession, self.before.n_rows * (INPUTS_FACTOR if is_wide else 1))
        found = self.before.by_key(self.key, n, is_wide).mapped(self.step)
        if is_wide and not with_inputs:
            return found.mapped(lambda table: table.drop_columns(input_names(table.column_names)))
        return found


@dataclass(frozen=True)
class SparkBatches(Batches):
    """Only the working columns are cached. For the input's own, all steps are run again from a scan."""

    origin: Scan | Shuffle
    steps: tuple[Step, ...] = ()
    kept: tuple[Tables, int] | None = None  # the cached tables, and how many of the steps they have been through
    n_rows: int = 0

    def tables(self, with_inputs: bool = False) -> Tables:
        found, n_done = self.kept if self.kept and not with_inputs else (self.origin.tables(with_inputs), 0)
        found = functools.reduce(Tables.mapped, self.steps[n_done:], found)
        n = max(found.distributed.n_partitions, self.n_rows // BLOCK_EVENTS)
        return replace(found, distributed=replace(found.distributed, n_partitions=n))

    @property
    def names(self) -> list[str]:
        return self.tables().blank.column_names

    def mapped(self, step: Step) -> SparkBatches:
        return replace(self, steps=(*self.steps, step))

    def where_any(self, columns: Sequence[str]) -> Batches:
        origin = self.origin
        if isinstance(origin, Scan):  # the next scan then sends only these rows to Python
            origin = replace(origin, source=origin.source.where_any(columns))
        return replace(self, origin=origin).mapped(lambda table: where_any(table, columns))

    def grouped(self, key: str, step: Step, with_inputs: bool = False) -> Batches:
        return SparkBatches(Shuffle(self, key, step, with_inputs), n_rows=self.n_rows)

    def by_key(self, key: str, n: int, with_inputs: bool = False) -> Tables:
        """Returns one table in each of n partitions, even in an empty one. Spark moves pieces, and sorts no rows."""
        found = self.tables(with_inputs)
        blank = found.blank

        def pieces(tables: Iterable[pa.Table]) -> Iterator[tuple[int, pa.Table]]:
            for table in tables:
                numbers, table = (table[key].to_numpy() % n).astype(np.int32), large.combined(table)
                places = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum())
                yield from (
                    (number, compacted(large.taken(table, own))) for number, own in enumerate(places) if len(own)
                )

        shuffled = found.distributed.map_partitions(pieces).shuffled(n)
        return Tables(shuffled.map_partitions(lambda own: [gathered(own, blank)]), blank)

    def total(self, function: Callable[[pa.Table], Any], with_inputs: bool = False) -> Any:
        found = self.tables(with_inputs)
        return found.distributed.map(function).total(function(found.blank))

    def rows(self, step: Step, with_inputs: bool = False) -> Rows:
        found, source = self.tables(with_inputs).mapped(step), self.origin.source
        schema = spark_schema(decoded(found.blank).schema, source.frame.schema)
        return replace(source, frame=found.distributed.to_frame(schema))

    def cached(self) -> Batches:
        found = self.tables()
        kept = replace(found, distributed=found.distributed.kept(self.origin.source.cache))
        return replace(self, kept=(kept, len(self.steps)))

    def sized(self, n_rows: int) -> Batches:
        return replace(self, n_rows=n_rows)


def gathered(pieces: Iterable[pa.Table], blank: pa.Table) -> pa.Table:
    """Joins the pieces. A user past the limit is refused before the rest of their rows can fill the memory."""
    tables, n_unchecked = list[pa.Table](), 0
    for piece in pieces:
        tables.append(piece)
        if (n_unchecked := n_unchecked + len(piece)) > limits.MAX_USER_EVENTS and USER in piece.column_names:
            rows, n_unchecked = pa.concat_tables(tables), 0
            key, n_events = pc.mode(rows[KEY])[0].values()
            limits.check_user_size(rows[USER][pc.index(rows[KEY], key).as_py()].as_py(), n_events.as_py())
    return pa.concat_tables(tables) if tables else blank
