"""The engine that scales: all that it does with DataFrames, in a classic session or through Spark Connect."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.engines.base import Engine
from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.phases import flags
from switchingflow.engines.spark.read import reading
from switchingflow.engines.spark.read.events import SparkEvents
from switchingflow.engines.spark.tables import SparkTable
from switchingflow.io.tables.columns import PREFIX, PROBLEM
from switchingflow.options import ReadSettings
from switchingflow.phases.detect.outputs import Names
from switchingflow.store.tables import Table

PARTS_PER_TASK = 20  # of a generated table, for files of a few million rows


class SparkEngine(Engine[SparkEvents]):
    name = "spark"

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark

    def read_events(self, path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> SparkEvents:
        return reading.read_events(self.spark, path, settings, needed)

    def read_rows(self, path: str, settings: ReadSettings, wanted: list[str]) -> Table | None:
        if (frame := reading.fetch(self.spark, path, settings, wanted)[0]) is None:
            return None
        return SparkTable(frame.select(*(column(name) for name in frame.columns if not name.startswith(PREFIX))))

    def events_of(self, table: Table, settings: ReadSettings) -> SparkEvents:
        return reading.events_of(self.adopted(table).frame, settings)

    @abstractmethod
    def adopted(self, table: Table, schema: pa.Schema | None = None) -> SparkTable:
        """With a `schema`, Spark need not look for one, and gives nulls for the columns that older formats lack."""

    def generated(self, make: Callable[[int], pa.Table], n_parts: int, partitions: int | None) -> Table:
        def rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (each for batch in batches for part in batch["id"].to_pylist() for each in make(part).to_batches())

        numbers = self.spark.range(0, n_parts, 1, partitions or -(-n_parts // PARTS_PER_TASK))
        return SparkTable(numbers.mapInArrow(rows, from_arrow_schema(make(n_parts - 1).schema)))

    def at_cutoff(self, table: Table, cutoff: float, columns: Mapping[str, Any]) -> Table:
        return SparkTable(flags.at_cutoff(self.adopted(table).frame, cutoff, columns))

    def every_row(self, table: Table, events: SparkEvents, names: Names) -> DataFrame:
        """The flags, and the unusable rows with nulls and a `reason`."""
        frame = self.adopted(table).frame
        if not events.rejections:
            return frame
        blanks = [
            (F.col(PROBLEM) if name == "reason" else F.lit(None)).cast(kind) for name, kind in names.types.items()
        ]
        return frame.union(events.unusable.select(*map(column, names.carried), *blanks))
