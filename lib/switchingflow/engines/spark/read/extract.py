"""One scan of a log that is to be fitted, which gives its census and keeps what its samples and its blocks need.

The rows leave the JVM at once, since Arrow counts, moves and sorts them in a fraction of the time.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyspark
from pyspark import StorageLevel
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from switchingflow.data.hashing import hashed
from switchingflow.data.rows import HASHED
from switchingflow.engines.spark.read import census
from switchingflow.engines.spark.read.conditions import TRAINS
from switchingflow.engines.spark.runtime import worker
from switchingflow.engines.spark.runtime.compat import arrow_batches, in_arrow
from switchingflow.io.tables.columns import ACTION, FILE, ID, KEY, PREFIX, PROBLEM, TIME, USER
from switchingflow.io.tables.texts import encoded, mask_of

CHUNK_BYTES = 24 * 2**20  # PySpark holds ten chunks before it starts to write a shuffle
# What `repartition` takes the remainder of. A checkpoint's blocks must be the same however they were packed.
SPREAD = PREFIX + "spread"


@dataclass(frozen=True)
class Extract:
    """The usable rows, in chunks on the executors' disks."""

    chunks: pyspark.RDD[tuple[pa.Table | None, pa.Table]]  # the census of each, and its rows
    schema: pa.Schema
    only_training: bool = False

    def for_training(self) -> Extract:
        return dataclasses.replace(self, only_training=True)

    def tables(self) -> pyspark.RDD[pa.Table]:
        if self.only_training:
            return self.chunks.map(lambda chunk: chunk[1].filter(chunk[1][TRAINS]))
        return self.chunks.map(lambda chunk: chunk[1])

    def sample(self, step: int) -> pa.Table:
        """As `switchingflow.io.doubts` takes it."""

        def drawn(rows: pa.Table) -> pa.Table:
            return rows.select([USER, KEY, ID, TIME]).filter((rows[KEY].to_numpy() ^ rows[TIME].to_numpy()) % step == 0)

        return pa.concat_tables([drawn(self.schema.empty_table()), *self.tables().map(drawn).collect()])

    def release(self) -> None:
        self.chunks.unpersist()


def take(
    frame: DataFrame,
    uses: Sequence[str],
    texts: Sequence[str],
    marks: Mapping[str, Column],
    order: Sequence[str],
    attributes: Sequence[str],
    values: Sequence[str],
) -> tuple[Extract, pa.Table | None]:
    """Also gives what `census.take` would."""
    kept, marked = [USER, KEY, SPREAD, *order, *values, *uses], list(marks)
    rows = frame.withColumns({SPREAD: F.hash(KEY), **marks}).select(*kept, ACTION, PROBLEM, *attributes, *marked)

    def chunk_of(table: pa.Table) -> tuple[pa.Table | None, pa.Table]:
        columns = {name: table[name] for name in kept} | {ID: hashed(table[ACTION]), FILE: encoded(table[FILE])}
        columns |= {f"{HASHED}{i}": hashed(table[name]) for i, name in enumerate(attributes)}
        usable, own = mask_of(table[PROBLEM].is_null()), pa.table(columns)
        return census.of_table(table, uses, texts, marked), own if usable.all() else own.filter(usable)

    tables = arrow_batches(rows).mapPartitions(functools.partial(_in_chunks, CHUNK_BYTES))
    chunks = tables.map(chunk_of).persist(StorageLevel.DISK_ONLY)
    nothing, no_rows = chunk_of(in_arrow(rows.schema).empty_table())
    added = functools.partial(census.added, uses)
    counted = chunks.map(lambda chunk: chunk[0]).treeAggregate(nothing, added, added)
    return Extract(chunks, no_rows.schema), counted


def _in_chunks(n_bytes: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    worker.prepare()
    pending, size = [], 0
    for batch in batches:
        pending.append(batch)
        if (size := size + batch.nbytes) >= n_bytes:
            yield pa.Table.from_batches(pending)
            pending, size = [], 0
    if pending:
        yield pa.Table.from_batches(pending)
