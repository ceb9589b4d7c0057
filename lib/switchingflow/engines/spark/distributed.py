"""Python values on the executors, as an RDD holds them, but with only the DataFrames that Spark Connect has too.

Between two stages a value travels as pickled bytes, so the JVM does no work for each of the rows in it.
"""

from __future__ import annotations

import functools
import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.data.counts import add
from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.runtime import worker
from switchingflow.engines.spark.runtime.compat import to_arrow
from switchingflow.engines.spark.runtime.pickling import compressed, decompressed
from switchingflow.io.tables.texts import decoded, mask_of

# Spark limits an Arrow batch by its number of rows, so a value is cut into rows of this size.
SLICE_BYTES = 2048
TABLE_BYTES = 24 * 2**20  # of the tables that are made of a partition's batches
BATCH_ROWS = 100_000  # that go back to the JVM at once
RESULTS_AT_DRIVER = 16

Batches = Iterable[pa.RecordBatch]
Keep = Callable[[DataFrame], DataFrame]

_labels = {1: np.zeros(1, np.int32)}  # by the number of partitions; they are the same in every session


@dataclass(frozen=True)
class Distributed:
    frame: DataFrame
    values: Callable[[Batches], Iterable[Any]]  # makes a partition's values from its batches
    n_partitions: int = 1  # as far as it is known; the sums of many are added on the executors

    @classmethod
    def of_tables(
        cls, frame: DataFrame, names: Sequence[str], cut: Callable[[Batches], Iterable[pa.Table]] | None = None
    ) -> Distributed:
        """The values are Arrow tables of these columns. `cut` makes them of the batches, by default by their size."""

        cut = cut or functools.partial(_by_size, TABLE_BYTES)

        def tables(batches: Batches) -> Iterable[pa.Table]:
            return cut(as_sent(batch.columns, names) for batch in batches)

        # PySpark cannot hand a column with a dot in its name to Python.
        return cls(frame.select(*(column(name).alias(f"c{i}") for i, name in enumerate(names))), tables)

    @property
    def task(self) -> Callable[[Batches], Iterator[Any]]:
        """Returns the function that a worker runs to make a partition's values."""
        values = self.values

        def run(batches: Batches) -> Iterator[Any]:
            with worker.working():
                yield from values(batches)

        return run

    def map_partitions(self, function: Callable[[Iterable[Any]], Iterable[Any]]) -> Distributed:
        values = self.values
        return replace(self, values=lambda batches: function(values(batches)))

    def map(self, function: Callable[[Any], Any]) -> Distributed:
        return self.map_partitions(functools.partial(map, function))

    def labelled(self) -> DataFrame:
        """For values that are pairs of an integer and a value, returns a `label` and a `slice` for each slice."""
        values, job = self.task, uuid.uuid4()

        # Spark serves a plan from its cache if an equal one is there, though the files may have changed since.
        def slices(batches: Batches, _: uuid.UUID = job) -> Iterator[pa.RecordBatch]:
            for label, value in values(batches):
                parts = _slices(value)
                yield pa.record_batch({"label": np.full(len(parts), label, np.int32), "slice": parts})

        return self.frame.mapInArrow(slices, "label int, slice binary")

    @classmethod
    def of_slices(cls, frame: DataFrame, n_partitions: int) -> Distributed:
        return cls(frame.select("slice"), _unsliced, n_partitions)

    def kept(self, keep: Keep) -> Distributed:
        return self.of_slices(keep(self.map(lambda value: (0, value)).labelled()), self.n_partitions)

    def shuffled(self, n_partitions: int) -> Distributed:
        """For values that are pairs of a partition's number and a value, sends each value to that partition."""
        labels = _labels_of_partitions(self.frame.sparkSession, n_partitions)
        slices = self.map(lambda pair: (labels[pair[0]], pair[1])).labelled()
        slices = slices.withColumn("place", F.monotonically_increasing_id()).repartition(n_partitions, "label")
        return self.of_slices(slices.sortWithinPartitions("place"), n_partitions)

    def collect(self) -> Iterator[Any]:
        return _unsliced(to_arrow(self.kept(lambda frame: frame).frame).to_batches())

    def total(self, start: Any = None, most_at_driver: int = RESULTS_AT_DRIVER) -> Any:
        """Returns the sum of the values, and of `start` if there is one."""
        sums = self.map_partitions(_summed)
        while sums.n_partitions > most_at_driver:
            n = max(-(-sums.n_partitions // RESULTS_AT_DRIVER), most_at_driver)
            sums = sums.map(functools.partial(_numbered_by_task, n)).shuffled(n).map_partitions(_summed)
        return functools.reduce(add, itertools.chain([] if start is None else [start], sums.collect()))

    def to_frame(self, schema: T.StructType) -> DataFrame:
        """For values that are Arrow tables, returns their rows."""
        values, plain = self.task, [f"c{i}" for i in range(len(schema))]

        def rows(batches: Batches) -> Iterator[pa.RecordBatch]:
            for table in values(batches):
                # Spark reads a sliced nested column from its start, so each batch gets buffers of its own.
                own = decoded(table).rename_columns(plain).to_batches(BATCH_ROWS)
                yield from (pa.concat_batches([batch]) for batch in own)

        fields = [T.StructField(name, each.dataType) for name, each in zip(plain, schema)]
        return self.frame.mapInArrow(rows, T.StructType(fields)).toDF(*schema.names)


def as_sent(columns: Sequence[pa.Array], names: Sequence[str]) -> pa.RecordBatch:
    """Undoes what the session's settings do to the types: instants are in UTC, and text has offsets of 32 bits."""

    def plain(values: pa.Array) -> pa.Array:
        if getattr(values.type, "tz", None):
            return values.cast(pa.timestamp("us", "UTC"))
        kind = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}.get(values.type)
        return values.cast(kind) if kind else values

    return pa.record_batch(list(map(plain, columns)), list(names))


def _by_size(n_bytes: int, batches: Batches) -> Iterator[pa.Table]:
    pending, size = [], 0
    for batch in batches:
        pending.append(batch)
        if (size := size + batch.nbytes) >= n_bytes:
            yield pa.Table.from_batches(pending)
            pending, size = [], 0
    if pending:
        yield pa.Table.from_batches(pending)


def _slices(value: Any) -> pa.Array:
    """A null follows the last slice."""
    content = compressed(value)
    offsets = np.array([*range(0, len(content), SLICE_BYTES), len(content), len(content)], np.int32)
    is_valid = np.packbits(np.diff(offsets) > 0, bitorder="little")
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, list(map(pa.py_buffer, (is_valid, offsets, content))))


def _unsliced(batches: Batches) -> Iterator[Any]:
    pending: list[bytes] = []
    for batch in batches:
        slices, start = batch.column(0), 0
        for end in np.flatnonzero(mask_of(slices.is_null())).tolist():
            content, pending, start = b"".join([*pending, *slices[start:end].to_numpy(False)]), [], end + 1
            yield decompressed(content)
        pending.extend(slices[start:].to_numpy(False))


def _summed(values: Iterable[Any]) -> Iterator[Any]:
    for first in (rest := iter(values)):
        yield functools.reduce(add, rest, first)


def _numbered_by_task(n_partitions: int, value: Any) -> tuple[int, Any]:
    task = TaskContext.get()
    assert task
    return task.partitionId() % n_partitions, value


def _labels_of_partitions(spark: SparkSession, n: int) -> np.ndarray:
    """Finds, for each partition, an integer that Spark's `repartition` sends there, so that none gets two shares."""
    if n not in _labels:
        labels = np.zeros(n, np.int32)
        [[places]] = spark.sql(f"select transform(sequence(0, {40 * n}), i -> pmod(hash(i), {n}))").collect()
        labels[places] = np.arange(len(places))
        _labels[n] = labels
    return _labels[n]
