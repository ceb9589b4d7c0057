"""Passes over the findings of a scored input: at the driver if they are few, else as jobs."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyspark
from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

from switchingflow.engines.heap import return_memory
from switchingflow.engines.spark.phases.packing import summed, unpickled
from switchingflow.engines.spark.runtime.compat import from_arrow, in_arrow
from switchingflow.engines.spark.tables import SparkTable, sort_keys
from switchingflow.findings.block import Findings
from switchingflow.findings.concluding import Here
from switchingflow.store.tables import ArrowTable, Order, Table

ROWS_IN_ONE_TASK = 200_000  # up to this many are sorted without sampling them first
Rows = Callable[[Findings], pa.Table]


class _ByPlace:
    """An AccumulatorParam. A task that runs twice sends the same keys, and so counts once."""

    def zero(self, _: dict) -> dict:
        return {}

    def addInPlace(self, held: dict, more: dict) -> dict:
        held.update(more)
        return held


class Sent:
    """Findings that tasks send to the driver beside their rows."""

    def __init__(self, context: pyspark.SparkContext) -> None:
        self._pickled: Any = context.accumulator({}, _ByPlace())  # type: ignore[arg-type]

    def add(self, number: int, findings: Findings) -> None:
        task = pyspark.TaskContext.get()
        assert task
        self._pickled.add({(task.partitionId(), number): pickle.dumps(findings)})

    def taken(self) -> Iterator[Findings]:
        """Empties the accumulator, which PySpark keeps for the life of the process."""
        held = self._pickled.value
        return (pickle.loads(held.pop(place)) for place in sorted(held))


class AtDriver(Here):
    def each(self, function: Callable[[Findings], Any]) -> Iterator[Any]:
        for result in super().each(function):
            yield result
            return_memory()  # a driver's container is small

    def _rows(self, function: Rows, schema: StructType) -> pa.Table:
        plain = in_arrow(schema)
        return pa.concat_tables([plain.empty_table(), *(rows.cast(plain) for rows in self.each(function))])

    def table(self, function: Rows, schema: StructType) -> Table:
        return ArrowTable.of(self._rows(function, schema))

    def sorted(self, function: Rows, schema: StructType, order: Order, most_rows: int, more: pa.Table) -> Table:
        return ArrowTable.of(pa.concat_tables([self._rows(function, schema), more]).sort_by(list(order)))


class OnExecutors:
    def __init__(self, pickled: DataFrame, partitions: int, keep: Callable[[DataFrame], DataFrame]) -> None:
        self._pickled, self._partitions, self._keep = pickled, partitions, keep

    def total(self, function: Callable[[Findings], Any], start: Any) -> Any:
        """One task adds the last sums, since a shortlist of days is too large for the driver to hold many."""
        return summed(self._pickled, self._partitions, lambda batches: map(function, unpickled(batches)), start, 1)

    def table(self, function: Rows, schema: StructType) -> SparkTable:
        def rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (batch for each in unpickled(batches) for batch in function(each).combine_chunks().to_batches())

        return SparkTable(self._pickled.mapInArrow(rows, schema))

    def sorted(self, function: Rows, schema: StructType, order: Order, most_rows: int, more: pa.Table) -> Table:
        rows, keys = self.table(function, schema).frame, sort_keys(order)
        rows = rows.union(from_arrow(rows.sparkSession, more)) if len(more) else rows
        if most_rows <= ROWS_IN_ONE_TASK:
            return SparkTable(rows.repartition(1).sortWithinPartitions(*keys))
        return SparkTable(self._keep(rows).orderBy(*keys))
