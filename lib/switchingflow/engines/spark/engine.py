"""The engine that scales: all that it does with DataFrames, in a classic session or through Spark Connect."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.engines.base import Engine
from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.distributed import Distributed
from switchingflow.engines.spark.read.order import in_given_order
from switchingflow.engines.spark.rows import SparkBatches, SparkRows
from switchingflow.engines.spark.runtime import compat
from switchingflow.engines.spark.tables import SparkTable
from switchingflow.io.tables.columns import KEY
from switchingflow.io.tables.table import Table
from switchingflow.phases.detect.outputs import Names
from switchingflow.reading.events import Events
from switchingflow.reading.order import histories_in_order
from switchingflow.reading.rows import Rows

PARTS_PER_TASK = 20  # of a generated table, for files of a few million rows


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, spark: SparkSession) -> None:
        self.spark, self._cached = spark, list[DataFrame]()

    def cache(self, frame: DataFrame) -> DataFrame:
        self._cached.append(frame)
        return compat.persisted(frame)

    def release(self) -> None:
        while self._cached:
            with compat.unless_refused(frame := self._cached.pop()):
                frame.unpersist()

    def rows_of(self, table: Table) -> Rows:
        return SparkRows(in_given_order(self.adopted(table).frame), self.cache)

    @abstractmethod
    def adopted(self, table: Table, schema: pa.Schema | None = None) -> SparkTable:
        """With a `schema`, Spark need not look for one, and gives nulls for the columns that older formats lack."""

    def generated(self, make: Callable[[int], pa.Table], n_parts: int, partitions: int | None) -> Table:
        def rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (each for batch in batches for part in batch["id"].to_pylist() for each in make(part).to_batches())

        numbers = self.spark.range(0, n_parts, 1, partitions or -(-n_parts // PARTS_PER_TASK))
        return SparkTable(numbers.mapInArrow(rows, from_arrow_schema(make(n_parts - 1).schema)))

    def _blocks(self, events: Events, n_blocks: int) -> Distributed:
        """Packs the events into one block of `Histories` in each partition. This is the one shuffle of a fit."""
        rows = events.to_fit()
        assert isinstance(rows, SparkBatches)
        return rows.by_key(KEY, n_blocks).distributed.map(functools.partial(histories_in_order, order=events.order))

    def every_row(self, table: Table, events: Events, names: Names) -> DataFrame:
        """Returns the flags, and the unusable rows with nulls and a `reason`."""
        frame = self.adopted(table).frame
        if not events.rejections:
            return frame
        rejected = self.adopted(events.rejected_rows()).frame
        own = [column(there) for name, there in zip(events.columns, rejected.columns) if name in names.carried]
        blanks = [F.col(name) if name == "reason" else F.lit(None) for name in names.added]
        return frame.union(rejected.select(*own, *blanks))
