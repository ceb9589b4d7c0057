"""Between DataFrames and blocks of flat arrays. The one shuffle of a fit happens here."""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyspark
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import StructType

from switchingflow.data.counts import add
from switchingflow.data.histories import Histories
from switchingflow.data.rows import HASHED, histories_of, numbers, whole_users
from switchingflow.engines.spark.columns import ID, KEY, TIME, USER
from switchingflow.engines.spark.phases import pieces
from switchingflow.engines.spark.read.events import SparkEvents
from switchingflow.engines.spark.runtime import broadcasts, worker
from switchingflow.engines.spark.runtime.compat import arrow_batches, parallelism, to_arrow
from switchingflow.store import history

BLOCK_EVENTS = 2_000_000
RESULTS_AT_DRIVER = 16
Results = Callable[[Iterable[pa.RecordBatch]], Iterator[Any]]


def n_partitions(spark: SparkSession, n_events: int, given: int | None) -> int:
    """Whole rounds of the cores, in blocks that stay within a worker's memory whatever is asked for."""
    if given:
        return max(given, -(-n_events // (2 * BLOCK_EVENTS)))
    cores = min(parallelism(spark), max(n_events // 20_000, 1))
    return cores * max(-(-n_events // (BLOCK_EVENTS * cores)), 1)


def by_user(events: SparkEvents, partitions: int) -> DataFrame:
    """The columns that `histories_of` takes, with each user's rows together and in order."""
    rows = events.accepted.select(KEY, USER, ID, *events.order, *events.other_columns()).repartition(partitions, KEY)
    hashes = [f"{HASHED}{i}" for i in range(len(events.attributes))]
    return rows.sortWithinPartitions(KEY, USER, *events.order).select(
        USER, KEY, ID, TIME, *hashes, *events.values.values()
    )


def pack(events: SparkEvents, partitions: int) -> pyspark.RDD[Histories]:
    """One block per partition, also for an empty one."""
    if events.extract and partitions <= pieces.MOST_BLOCKS:
        return pieces.pack(events.extract, events.order, partitions)
    rows = by_user(events, partitions)
    schema = to_arrow_schema(rows.schema)

    def to_block(batches: Iterable[pa.RecordBatch]) -> list[Histories]:
        worker.prepare()
        return [histories_of(next(whole_users(batches, np.inf), schema.empty_table()))]

    return arrow_batches(rows).mapPartitions(to_block)


def wrapped(table: pa.Table) -> bytes:
    """A table as one value, which the JVM passes on without looking at its rows."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def unwrapped(values: DataFrame, schema: StructType | str) -> DataFrame:
    """The rows of the `wrapped` tables in a frame's one column."""

    def unwrap(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for value in batch.column(0):
                yield from pa.ipc.open_stream(value.as_buffer())

    return values.mapInArrow(unwrap, schema)


def history_frame(spark: SparkSession, blocks: pyspark.RDD[Histories]) -> DataFrame:
    tables = blocks.flatMap(history.to_tables).map(lambda table: (wrapped(table),))
    return unwrapped(spark.createDataFrame(tables, "batch binary"), from_arrow_schema(history.SCHEMA))


def in_one_value() -> Column:
    """The events of a history table's row: Spark spends time on every column of every row that it sends to Python."""
    return F.concat(*(F.coalesce(name, F.lit(b"")) for name in history.PACKED))


@dataclass(frozen=True)
class StoredLog:
    """A history table, for passes over it."""

    table: DataFrame
    widths: history.Widths
    n_events: int

    def total(self, function: Callable[[Histories, Any], Any], shared: Any = None) -> Any:
        spark, widths = self.table.sparkSession, self.widths
        given = broadcasts.send(spark, shared)

        def block_of(rows: pa.Table) -> Histories:
            keys = numbers(rows, "key").view(np.uint64)
            return history.from_joined(
                rows["events"], np.ones(len(rows), bool), rows["user"].combine_chunks(), keys, widths
            )

        def results(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
            with broadcasts.using(given) as value:
                yield from (function(block_of(pa.table(batch)), value) for batch in batches if len(batch))

        table = self.table.select("user", "key", in_one_value().alias("events"))
        partitions = n_partitions(spark, self.n_events, None)
        try:
            return summed(table.repartition(partitions, "key"), partitions, results)
        finally:
            given.destroy()


def summed(
    frame: DataFrame, partitions: int, results: Results, start: Any = None, most_at_driver: int = RESULTS_AT_DRIVER
) -> Any:
    """The sum of what `results` makes of each partition's batches; `start` if there is nothing."""

    def added(rows: DataFrame, values_of: Results) -> DataFrame:
        def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            if (first := next(values := values_of(batches), None)) is not None:
                yield pa.record_batch({"result": [pickle.dumps(functools.reduce(add, values, first))]})

        return rows.mapInArrow(run, "result binary")

    sums = added(frame, results)
    while partitions > most_at_driver:
        partitions = max(-(-partitions // RESULTS_AT_DRIVER), most_at_driver)
        sums = added(sums.repartition(partitions), unpickled)
    found = list(unpickled(to_arrow(sums).to_batches()))
    return functools.reduce(add, found) if found else start


def unpickled(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return (pickle.loads(value.as_buffer()) for batch in batches for value in batch.column(0))
