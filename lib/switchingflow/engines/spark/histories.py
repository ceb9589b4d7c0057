"""Between a model's history table and blocks of flat arrays, on the executors."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyspark
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from switchingflow.data.histories import Histories
from switchingflow.data.rows import numbers
from switchingflow.engines.spark.columns import spark_schema
from switchingflow.engines.spark.distributed import Distributed
from switchingflow.engines.spark.rows import n_partitions
from switchingflow.engines.spark.runtime import broadcasts
from switchingflow.store import history


def history_frame(spark: SparkSession, blocks: pyspark.RDD[Histories]) -> DataFrame:
    def tables(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
        return (pickle.loads(value.as_buffer()) for batch in batches for value in batch.column(0))

    # A table from `Histories` holds slices, which pickle would store with all that they were cut from.
    pickled = blocks.flatMap(history.to_tables).map(lambda table: (pickle.dumps(table.take(np.arange(len(table)))),))
    return Distributed(spark.createDataFrame(pickled, "content binary"), tables).to_frame(spark_schema(history.SCHEMA))


def in_one_value() -> Column:
    """Joins the events of a history's row, since Spark spends time on every column that it sends to Python."""
    return F.concat(*(F.coalesce(name, F.lit(b"")) for name in history.PACKED))


@dataclass(frozen=True)
class StoredLog:
    """A history table, for passes over it."""

    table: DataFrame
    widths: history.Widths
    n_events: int

    def total(self, function: Callable[[Histories, Any], Any], shared: Any = None) -> Any:
        spark, widths = self.table.sparkSession, self.widths
        given, partitions = broadcasts.send(spark, shared), n_partitions(spark, self.n_events)

        def block_of(rows: pa.Table) -> Histories:
            users, keys = rows["user"].combine_chunks(), numbers(rows, "key").view(np.uint64)
            return history.from_joined(rows["events"], np.ones(len(rows), bool), users, keys, widths)

        def results(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
            with broadcasts.using(given) as value:
                yield from (function(block_of(pa.table(batch)), value) for batch in batches if len(batch))

        table = self.table.select("user", "key", in_one_value().alias("events")).repartition(partitions, "key")
        try:
            return Distributed(table, results, partitions).total()
        finally:
            given.destroy()
