"""Phase A through Spark Connect: the cluster packs the log, and the client's cores fit it."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from switchingflow.data.histories import Histories
from switchingflow.data.rows import histories_of, whole_users
from switchingflow.engines.base import as_read, begin_fit
from switchingflow.engines.local import fitting, memory
from switchingflow.engines.spark.phases import packing
from switchingflow.engines.spark.phases.actions import common_values, vocabulary_of
from switchingflow.engines.spark.phases.flags import CHUNK_BYTES
from switchingflow.engines.spark.read.events import SparkEvents
from switchingflow.engines.spark.runtime import downloads
from switchingflow.engines.spark.runtime.compat import to_arrow
from switchingflow.errors import UserError
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import ArrowTable

MOST_EVENTS = 50_000_000  # packed, they pass through the server's driver, whose results may by default take 1 GiB


def most_events(events: SparkEvents) -> int:
    """The limit, which further columns and the client's free memory may lower."""
    n_further = len(events.attributes) + len(events.values)
    by_memory = (memory.available() - memory.BASE_BYTES) // (memory.ROW_BYTES + memory.CELL_BYTES * n_further)
    return max(min(2 * MOST_EVENTS // (2 + n_further), by_memory), 0)


def fit(
    events: SparkEvents, settings: Settings, checkpoints: Location | None, verdicts: Verdicts | None
) -> StoredModel:
    events = events.with_learned_templates()
    if events.n_accepted > (most := most_events(events)):
        raise UserError(
            f"through Spark Connect a fit runs on the client, which has room for {most:,} events, and {events.name} "
            f"has {events.n_accepted:,}; learn from fewer users or days with --train-where, or fit with spark-submit "
            "or on dedicated compute and bring the model folder here, since scoring has no such limit"
        )
    vocabulary, rare_actions = vocabulary_of(events, settings.fitting)
    begin_fit(events, vocabulary, settings)
    fitted, history = fitting.fit_packed(
        lambda: _packed(events, settings), events.n_accepted, vocabulary, settings, checkpoints, verdicts
    )
    return StoredModel(
        as_read(fitted, events, common_values(events)),
        history,
        None if rare_actions is None else ArrowTable.of(to_arrow(rare_actions)),
    )


def _packed(events: SparkEvents, settings: Settings) -> Histories:
    """In key order, so that a resumed fit gets the same blocks from any cluster."""

    def blocks(batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
        for table in whole_users(batches, CHUNK_BYTES):
            sink = pa.BufferOutputStream()
            with pa.CompressedOutputStream(sink, "zstd") as stream:
                stream.write(pickle.dumps(histories_of(table)))
            yield sink.getvalue().to_pybytes()

    rows = packing.by_user(
        events, packing.n_partitions(events.frame.sparkSession, events.n_accepted, settings.partitions)
    )
    log = Histories.concatenate(
        [
            pickle.loads(pa.CompressedInputStream(pa.BufferReader(each), "zstd").read())
            for each in downloads.made_from(rows, blocks)
        ]
    )
    return log.select(np.argsort(log.keys, kind="stable"))
