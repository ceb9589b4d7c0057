"""Between DataFrames and blocks of flat arrays. The one shuffle of a fit happens here."""

from __future__ import annotations

import functools
import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import RDD
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from switchingflow.data.counts import add
from switchingflow.data.histories import Histories
from switchingflow.data.sequences import NO_VALUE, offsets_of
from switchingflow.errors import UserError
from switchingflow.limits import MAX_USER_EVENTS
from switchingflow.spark.columns import ID, KEY, PREFIX, TIME, USER
from switchingflow.spark.read.events import Events
from switchingflow.spark.runtime import broadcasts, worker
from switchingflow.spark.runtime.compat import arrow_batches

BLOCK_EVENTS = 2_000_000
HISTORY_SCHEMA = "user string, key long, times binary, actions binary, notes binary, attributes binary"
VALUE = PREFIX + "value"  # and a number: the hash of an attribute


def n_partitions(spark: SparkSession, n_events: int, given: int | None) -> int:
    """Whole rounds of the cores, in blocks that stay within a worker's memory whatever is asked for."""
    if given:
        return max(given, -(-n_events // (2 * BLOCK_EVENTS)))
    cores = min(spark.sparkContext.defaultParallelism, max(n_events // 20_000, 1))
    return cores * max(-(-n_events // (BLOCK_EVENTS * cores)), 1)


def user_offsets(users: pa.Array) -> np.ndarray:
    """Where each run of one user starts, and the end."""
    if not len(users):
        return np.zeros(1, np.int64)
    changes = pc.not_equal(users.slice(1), users.slice(0, len(users) - 1)).to_numpy(zero_copy_only=False)
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(users)]])


def whole_users(batches: Iterable[pa.RecordBatch], budget: float) -> Iterator[pa.Table]:
    """Tables of about `budget` bytes that split no user; Arrow's own batches do. Rows must be sorted by user."""
    pending: list[pa.RecordBatch] = []
    size, run, last_user = 0, 0, None
    for batch in batches:
        if not len(batch):
            continue
        offsets, users = user_offsets(batch[USER]), batch[USER]
        run = run * (users[0] == last_user) + offsets[1]
        if run > MAX_USER_EVENTS:
            raise UserError(
                f"user {users[0].as_py()!r} has more than {MAX_USER_EVENTS:,} events, the limit for one user; "
                "filter it out with --train-where and --input-where, or split it into sessions"
            )
        last_user, size = users[-1], size + batch.nbytes
        if len(offsets) > 2:
            run = len(batch) - offsets[-2]
            if size >= budget:
                yield pa.Table.from_batches([*pending, batch.slice(0, offsets[-2])])
                pending, size, batch = [], 0, batch.slice(offsets[-2])
        pending.append(batch)
    if pending:
        yield pa.Table.from_batches(pending)


def numbers(table: pa.Table, name: str) -> np.ndarray:
    """Writable: numba compiles anew for Arrow's read-only arrays."""
    values = table[name].to_numpy()
    return values if values.flags.writeable else values.copy()


def hashed_attributes(events: Events) -> list[Column]:
    return [
        F.when(F.col(text).isNull(), NO_VALUE).otherwise(F.xxhash64(text)).alias(f"{VALUE}{i}")
        for i, text in enumerate(events.attributes.values())
    ]


def histories_of(table: pa.Table) -> Histories:
    """From event rows sorted by user."""
    users = table[USER].combine_chunks()
    offsets = user_offsets(users)
    keys, states = numbers(table, KEY)[offsets[:-1]].view(np.uint64), np.zeros((len(table), 0), np.uint16)
    values = [numbers(table, name) for name in table.column_names if name.startswith(VALUE)]
    attributes = np.column_stack(values) if values else np.zeros((len(table), 0), np.int64)
    return Histories(
        users.take(offsets[:-1]), keys, offsets, numbers(table, ID), numbers(table, TIME), states, attributes
    )


def pack(events: Events, partitions: int) -> RDD[Histories]:
    """One block per partition, also for an empty one."""
    rows = events.accepted.select(KEY, USER, ID, *events.order, *hashed_attributes(events)).repartition(partitions, KEY)
    numeric = [KEY, ID, TIME, *(name for name in rows.columns if name.startswith(VALUE))]
    rows = rows.sortWithinPartitions(KEY, USER, *events.order).select(USER, *numeric)

    def to_block(batches: Iterable[pa.RecordBatch]) -> list[Histories]:
        worker.prepare()
        none = pa.schema({USER: pa.string()} | dict.fromkeys(numeric, pa.int64())).empty_table()
        return [histories_of(next(whole_users(batches, np.inf), none))]

    return arrow_batches(rows).mapPartitions(to_block)


def _per_user(values: np.ndarray, offsets: np.ndarray) -> pa.Array:
    """Each user's values as little-endian bytes, which the JVM copies whole; a list it converts one by one."""
    content = values.astype(values.dtype.newbyteorder("<")).tobytes()
    ends = (offsets * (len(content) // offsets[-1])).astype(np.int32)
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(ends), pa.py_buffer(content)])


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


def history_frame(spark: SparkSession, blocks: RDD[Histories]) -> DataFrame:
    """One row per user."""

    def to_batches(block: Histories) -> Iterator[tuple[bytes]]:
        cuts = np.append(np.unique(block.offsets[:-1] // 250_000, return_index=True)[1], len(block.keys))
        for first, last in itertools.pairwise(cuts):
            start, end = block.offsets[first], block.offsets[last]
            columns = {"user": block.users[first:last], "key": block.keys[first:last].view(np.int64)}
            for name, values in (
                ("times", block.times),
                ("actions", block.ids),
                ("notes", block.states),
                ("attributes", block.attributes),
            ):
                columns[name] = _per_user(values[start:end], block.offsets[first : last + 1] - start)
            yield (wrapped(pa.table(columns)),)

    return unwrapped(spark.createDataFrame(blocks.flatMap(to_batches), "batch binary"), HISTORY_SCHEMA)


def in_one_value() -> Column:
    """The events of a history table's row: Spark spends time on every column of every row that it sends to Python."""
    return F.concat("times", "actions", *(F.coalesce(name, F.lit(b"")) for name in ("notes", "attributes")))


def stored_histories(
    values: pa.Array | pa.ChunkedArray, known: np.ndarray, users: pa.Array, keys: np.ndarray, widths: tuple[int, int]
) -> Histories:
    """One history per user, from the rows `in_one_value` of those under the mask `known`, in order.

    `widths` is the number of states and of attributes that an event has.
    """
    sizes = np.array([4, 4, widths[0], 4 * widths[1]])  # of an event's parts, in 16-bit words
    words = np.frombuffer(b"".join(values.to_pylist()), "<u2")
    lengths = np.zeros(len(keys), np.int64)
    lengths[known] = pc.binary_length(values).to_numpy() // (2 * sizes.sum())
    parts = np.repeat(np.tile(np.arange(4, dtype=np.int8), len(keys)), np.outer(lengths, sizes).ravel())
    times, ids, states, attributes = (words[parts == part] for part in range(4))
    ids = ids.view("<i8")
    states, attributes = states.reshape(len(ids), widths[0]), attributes.view("<i8").reshape(len(ids), widths[1])
    return Histories(users, keys, offsets_of(lengths), ids, times.view("<i8"), states, attributes)


@dataclass(frozen=True)
class StoredLog:
    """A history table, for passes over it."""

    table: DataFrame
    widths: tuple[int, int]
    n_events: int

    def total(self, function: Callable[[Histories, Any], Any], shared: Any = None) -> Any:
        spark, widths = self.table.sparkSession, self.widths
        given = broadcasts.send(spark, shared)

        def block_of(rows: pa.Table) -> Histories:
            keys = numbers(rows, "key").view(np.uint64)
            return stored_histories(
                rows["events"], np.ones(len(rows), bool), rows["user"].combine_chunks(), keys, widths
            )

        def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            with broadcasts.using(given) as value:
                results = (function(block_of(pa.table(batch)), value) for batch in batches if len(batch))
                if (first := next(results, None)) is not None:
                    yield pa.record_batch({"result": [pickle.dumps(functools.reduce(add, results, first))]})

        table = self.table.select("user", "key", in_one_value().alias("events"))
        rows = table.repartition(n_partitions(spark, self.n_events, None), "key").mapInArrow(run, "result binary")
        try:
            return rows.rdd.map(lambda row: pickle.loads(row.result)).treeReduce(add)
        finally:
            given.destroy()
