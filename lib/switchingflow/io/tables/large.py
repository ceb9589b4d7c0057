"""Columns of more than 2 GiB. One Arrow array of text cannot be that large, and `take` would join their chunks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

MOST_BYTES = 2**30  # that are put in one array


def is_large(values: pa.Array | pa.ChunkedArray) -> bool:
    try:
        return not pa.types.is_primitive(values.type) and values.nbytes > MOST_BYTES
    except pa.ArrowTypeError:  # older versions of Arrow cannot measure a part of a view
        return values.get_total_buffer_size() > MOST_BYTES


def combined(table: pa.Table) -> pa.Table:
    """Each column in one chunk if it can be, which spares every later `taken` the work of joining them."""
    return pa.table([each if is_large(each) else each.combine_chunks() for each in table.columns], schema=table.schema)


def taken(table: pa.Table, rows: np.ndarray | pa.ChunkedArray) -> pa.Table:
    return pa.table([taken_of(each, np.asarray(rows)) for each in table.columns], schema=table.schema)


def taken_of(values: pa.ChunkedArray, rows: np.ndarray) -> pa.ChunkedArray:
    if not is_large(values):
        return values.take(rows)
    order = np.argsort(rows, kind="stable")
    starts = np.cumsum([0, *map(len, values.chunks)])
    own = np.split(rows[order], np.searchsorted(rows[order], starts[1:-1]))
    found = pa.chunked_array(
        [chunk.take(some - at) for chunk, some, at in zip(values.chunks, own, starts)], values.type
    )
    if not is_large(found) or len(rows) == 1:
        return found.take(np.argsort(order))
    pieces = np.array_split(rows, min(2 * found.nbytes // MOST_BYTES, len(rows)))
    del found
    return pa.chunked_array([chunk for each in pieces for chunk in taken_of(values, each).chunks], values.type)


def narrowed(values: pa.Array | pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """Cast from a type with 64-bit offsets, in chunks that 32 bits can hold."""

    def pieces(chunk: pa.Array) -> Iterator[pa.Array]:
        if is_large(chunk) and len(chunk) > 1:
            yield from (each for half in (chunk[: len(chunk) // 2], chunk[len(chunk) // 2 :]) for each in pieces(half))
        else:
            yield pa.concat_arrays([chunk]).cast(kind, safe=False)  # a slice would keep the offsets of the whole

    return pa.chunked_array([each for chunk in getattr(values, "chunks", [values]) for each in pieces(chunk)], kind)
