"""Scores blocks of users on the executors. Each user's input rows meet their history in one shuffle."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow import progress
from switchingflow.data.histories import Histories
from switchingflow.data.rows import numbers, user_offsets, whole_users
from switchingflow.data.sequences import MEMORY, TARGET
from switchingflow.engines.base import Scored
from switchingflow.engines.heap import return_memory
from switchingflow.engines.spark.columns import spark_schema
from switchingflow.engines.spark.distributed import TABLE_BYTES, Distributed, Keep
from switchingflow.engines.spark.histories import in_one_value
from switchingflow.engines.spark.rows import BLOCK_EVENTS, n_partitions
from switchingflow.engines.spark.runtime import broadcasts
from switchingflow.engines.spark.runtime.compat import from_arrow
from switchingflow.engines.spark.runtime.tasks import tasks_of
from switchingflow.engines.spark.tables import SparkTable, sort_keys
from switchingflow.findings.block import BlockResult
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.findings.passes import InMemory, Passes, results_in
from switchingflow.io.tables.columns import ID, KEY, PREFIX, ROLE, TIME, USER
from switchingflow.io.tables.table import Order, Table
from switchingflow.reading.events import Events
from switchingflow.reading.rows import Step
from switchingflow.store import history as codec
from switchingflow.store.stored_model import StoredModel

# Up to this many events the driver concludes by itself, which spares a small call on a running session a quarter of its
# time. It has room for their results, as a worker has for one block's.
MOST_AT_DRIVER = BLOCK_EVENTS
ROWS_IN_ONE_TASK = 200_000  # up to this many are sorted without sampling them first
RARE, STORED = PREFIX + "rare", PREFIX + "stored"
FLAGS, RESULT = range(2)  # the labels of what a block gives


def scored(
    model: StoredModel, events: Events, rows: DataFrame, detector: BlockDetector, given: int | None, keep: Keep
) -> Scored:
    """The model's tables are DataFrames. `keep` says where the results stay for the tables to be read from."""
    spark, widths, own = rows.sparkSession, model.widths, events.columns
    return_memory()  # of the fit, which would come on top of the results
    progress.begin("scoring", poll=tasks_of(spark))
    partitions = n_partitions(spark, events.n_accepted, given)
    both = (
        _with_history(model, events, rows).repartition(partitions, KEY).sortWithinPartitions(KEY, USER, *events.order)
    )
    names = [name for name in both.columns if name == TIME or name not in events.order]
    shared = broadcasts.send_any_way(spark, detector)

    def score(tables: Iterable[pa.Table]) -> Iterator[tuple[int, Any]]:
        with broadcasts.using(shared) as detector:
            for table in tables:
                yield from _scored_block(table, detector, own, widths)

    blocks = Distributed.of_tables(both, names, functools.partial(whole_users, budget=TABLE_BYTES))
    results = keep(blocks.map_partitions(score).labelled())
    found = Distributed.of_slices(results.where(F.col("label") == RESULT), partitions)
    # Each pass on the executors would otherwise read the flags too.
    passes: Passes = (
        InMemory(found.collect()) if events.n_accepted <= MOST_AT_DRIVER else OnExecutors(found.kept(keep), keep)
    )

    def flags(step: Step, shown: list[str]) -> Table:
        def joined(pair: tuple[pa.Table, pa.Table]) -> pa.Table:
            inputs, added = pair[0], step(pair[1])
            return pa.table([*inputs.columns, *added.columns], [*shown, *added.column_names])

        added = spark_schema(step(detector.no_flags).schema)
        schema = T.StructType(
            [*(T.StructField(new, rows.schema[old].dataType) for old, new in zip(own, shown)), *added]
        )
        return SparkTable(
            Distributed.of_slices(results.where(F.col("label") == FLAGS), partitions).map(joined).to_frame(schema)
        )

    return Scored(passes, flags)


def has_few_users(events: Events, model: StoredModel) -> bool:
    """Says whether it pays to pick the input's users from the history before moving it."""
    return 10 * events.n_accepted < model.fitted.metadata.events


def user_keys(events: Events) -> DataFrame:
    keys = events.usable.rows(lambda table: pa.table({KEY: table[KEY].unique()})).table()
    assert isinstance(keys, SparkTable)
    return keys.frame.distinct()


def _with_history(model: StoredModel, events: Events, rows: DataFrame) -> DataFrame:
    """Adds a row for each stored user, and marks the rows whose action was pooled in training."""
    if isinstance(rare := model.rare_actions, SparkTable):
        rows = rows.join(rare.frame.select(F.col("action").alias(ID), F.lit(True).alias(RARE)), ID, "left")
    assert isinstance(model.history, SparkTable)
    history = model.history.frame.select(
        F.col("user").alias(USER), F.col("key").alias(KEY), F.lit(MEMORY).alias(ROLE), in_one_value().alias(STORED)
    )
    if has_few_users(events, model):
        history = history.join(user_keys(events), KEY, "left_semi")
    lacking = (
        F.lit(None).cast(each.dataType) if each.name not in history.columns else F.col(each.name)
        for each in rows.schema
    )
    return rows.withColumn(STORED, F.lit(None).cast("binary")).union(history.select(*lacking, STORED))


def _scored_block(
    table: pa.Table, detector: BlockDetector, own: list[str], widths: codec.Widths
) -> Iterator[tuple[int, Any]]:
    is_stored = numbers(table, ROLE) == MEMORY
    rows = table.drop_columns(STORED).filter(~is_stored)
    is_rare = rows[RARE].fill_null(False).to_numpy() if RARE in rows.column_names else np.zeros(len(rows), bool)

    def history_of(new: Histories) -> Histories:
        starts = user_offsets(table[USER].combine_chunks())[:-1]
        n_stored, n_rows = (np.add.reduceat(mask, starts, dtype=np.int64) for mask in (is_stored, ~is_stored))
        stored = table[STORED].take(np.flatnonzero(is_stored)[n_rows[n_stored > 0] > 0])
        return codec.from_joined(stored, n_stored[n_rows > 0] > 0, new.users, new.keys, widths)

    if len(rows):
        flags, kept = detector(rows, history_of, is_rare, rows.select(own).take)
        yield FLAGS, (rows.select(own).filter(numbers(rows, ROLE) == TARGET), flags)
        yield RESULT, kept


class OnExecutors:
    """The `Passes` over results that are too many for the driver. Each is a job."""

    def __init__(self, blocks: Distributed, keep: Keep) -> None:
        self._blocks, self._results, self._keep = blocks, blocks.map_partitions(results_in), keep

    def counts(self, start: tuple[Any, ...]) -> tuple[Any, ...]:
        return self._blocks.map(lambda kept: kept[1]).total(start, most_at_driver=1)

    def total(self, function: Callable[[BlockResult], Any], start: Any) -> Any:
        """One task adds the last sums, since a shortlist of days is too large for the driver to hold many."""
        return self._results.map(function).total(start, most_at_driver=1)

    def table(
        self, function: Callable[[BlockResult], pa.Table], start: pa.Table, order: Order = (), most_rows: int = 0
    ) -> Table:
        schema = start.schema
        rows = self._results.map(lambda each: function(each).cast(schema)).to_frame(spark_schema(schema))
        rows = rows.union(from_arrow(rows.sparkSession, start)) if len(start) else rows
        if not order:
            return SparkTable(rows)
        if most_rows <= ROWS_IN_ONE_TASK:
            return SparkTable(rows.repartition(1).sortWithinPartitions(*sort_keys(order)))
        return SparkTable(self._keep(rows).orderBy(*sort_keys(order)))
