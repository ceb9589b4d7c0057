"""From a Spark Connect cluster to its client, a piece at a time."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa
from pyspark.sql import DataFrame

from switchingflow.engines.spark.runtime.compat import in_arrow
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.table import PART_ROWS, to_parquet

PIECE_BYTES = 2**20  # a server may put many rows into one message, which holds 128 MiB
FILE_BYTES = 128 * 2**20  # of wide rows in memory, before they are written


def made_from(frame: DataFrame, make: Callable[[Iterable[pa.RecordBatch]], Iterable[bytes]]) -> Iterator[bytes]:
    """Fetches what `make` gives on the cluster for each partition's batches, in order and of any size."""

    def pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for content in make(batches):
            for start in range(0, len(content), PIECE_BYTES):
                end = start + PIECE_BYTES
                yield pa.record_batch({"piece": [content[start:end]], "is_last": [end >= len(content)]})

    pending = []
    for piece, is_last in frame.mapInArrow(pieces, "piece binary, is_last boolean").toLocalIterator():
        pending.append(piece)
        if is_last:
            yield b"".join(pending)
            pending = []


def write_parquet(frame: DataFrame, folder: Location) -> None:
    """The cluster makes the files, and the client stores them."""
    schema = in_arrow(frame.schema)

    def files(batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
        pending, n_rows, n_bytes = [], 0, 0
        for batch in batches:
            pending.append(batch.cast(schema))
            n_rows, n_bytes = n_rows + len(batch), n_bytes + batch.nbytes
            if n_rows >= PART_ROWS or n_bytes >= FILE_BYTES:
                yield to_parquet(pa.Table.from_batches(pending))
                pending, n_rows, n_bytes = [], 0, 0
        if n_rows:
            yield to_parquet(pa.Table.from_batches(pending))

    job = uuid.uuid4().hex[:12]  # so that a reader never takes another job's file for this one
    (folder / f"part-00000-{job}.parquet").write(to_parquet(schema.empty_table()))  # replaced if there are any rows
    for number, content in enumerate(made_from(frame, files)):
        (folder / f"part-{number:05}-{job}.parquet").write(content)
    (folder / "_SUCCESS").write(b"")
