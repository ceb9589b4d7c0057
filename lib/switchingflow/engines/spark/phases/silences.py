"""The pass over an input that silences need. It has the users who are only in the context too, and moves no history."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pyarrow as pa
from pyspark.sql import functions as F

from switchingflow.data.rows import whole_users
from switchingflow.engines.spark.phases import packing
from switchingflow.engines.spark.read.events import SparkEvents
from switchingflow.engines.spark.runtime import broadcasts
from switchingflow.engines.spark.runtime.compat import to_arrow
from switchingflow.evidence.silence.absences import Seen
from switchingflow.evidence.silence.rhythms import Rhythms
from switchingflow.io.tables.columns import ID, KEY, ROLE, TIME, USER

CHUNK_BYTES = 64 * 2**20
MOST_AT_DRIVER = 1_000_000  # rows of four numbers, which cost less to fetch than to shuffle


def seen_in(events: SparkEvents, partitions: int, rhythms: Rhythms) -> Seen:
    rows = events.accepted.select(KEY, ID, TIME, ROLE)
    if sum(events.tallies.values()) <= MOST_AT_DRIVER:
        return Seen.of(to_arrow(rows).sort_by([(KEY, "ascending"), (TIME, "ascending")]), rhythms)
    rows = rows.repartition(partitions, KEY).sortWithinPartitions(KEY, TIME)
    shared = broadcasts.send_any_way(events.frame.sparkSession, rhythms)

    def look(batches: Iterable[pa.RecordBatch]) -> Iterator[Seen]:
        with broadcasts.using(shared) as given:
            yield from (Seen.of(table, given) for table in whole_users(batches, CHUNK_BYTES))

    return packing.summed(rows.withColumn(USER, F.col(KEY)), partitions, look, Seen.of_nothing())
