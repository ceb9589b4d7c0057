"""The stored history: one row per user, whose events are packed into a few binary values."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.histories import Histories
from switchingflow.data.rows import numbers
from switchingflow.data.sequences import offsets_of

PACKED = ("times", "actions", "notes", "attributes", "values")  # a stored table may lack the last ones
SCHEMA = pa.schema({"user": pa.string(), "key": pa.int64()} | dict.fromkeys(PACKED, pa.binary()))
RARE_SCHEMA = pa.schema({"action": pa.int64()})
TABLE_EVENTS = 250_000  # keeps a table's binary columns far below Arrow's 2 GiB


class Widths(NamedTuple):
    """How many of each a stored event has."""

    states: int
    attributes: int
    values: int


def _per_user(values: np.ndarray, offsets: np.ndarray) -> pa.Array:
    """Each user's values as little-endian bytes, which the JVM copies whole; a list it converts one by one."""
    content = values.astype(values.dtype.newbyteorder("<")).tobytes()
    ends = (offsets * (len(content) // offsets[-1])).astype(np.int32)
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(ends), pa.py_buffer(content)])


def to_tables(block: Histories) -> Iterator[pa.Table]:
    cuts = np.append(np.unique(block.offsets[:-1] // TABLE_EVENTS, return_index=True)[1], len(block.keys))
    for first, last in itertools.pairwise(cuts):
        start, end = block.offsets[first], block.offsets[last]
        columns = {"user": block.users[first:last], "key": block.keys[first:last].view(np.int64)}
        for name, values in zip(PACKED, (block.times, block.ids, block.states, block.attributes, block.values)):
            columns[name] = _per_user(values[start:end], block.offsets[first : last + 1] - start)
        yield pa.table(columns)


def from_table(table: pa.Table, widths: Widths) -> Histories:
    """From rows of the stored table."""
    parts = [table[name].fill_null(b"").cast(pa.binary()) for name in PACKED if name in table.column_names]
    users, keys = table["user"].combine_chunks().cast(pa.string()), numbers(table, "key").view(np.uint64)
    return from_joined(pc.binary_join_element_wise(*parts, b""), np.ones(len(table), bool), users, keys, widths)


def from_joined(
    values: pa.Array | pa.ChunkedArray, known: np.ndarray, users: pa.Array, keys: np.ndarray, widths: Widths
) -> Histories:
    """One history per user, from the PACKED values, joined, of those under the mask `known`, in order."""
    sizes = np.array([4, 4, widths.states, 4 * widths.attributes, 4 * widths.values])  # in 16-bit words
    words = np.frombuffer(b"".join(values.to_pylist()), "<u2")
    lengths = np.zeros(len(keys), np.int64)
    lengths[known] = pc.binary_length(values).to_numpy() // (2 * sizes.sum())
    parts = np.repeat(np.tile(np.arange(len(sizes), dtype=np.int8), len(keys)), np.outer(lengths, sizes).ravel())
    n_events = lengths.sum()
    times, ids, states, attributes, numeric = (
        (words[parts == part] if size else words[:0].copy())
        .view(kind)
        .reshape(n_events, 2 * size // np.dtype(kind).itemsize)
        for part, (size, kind) in enumerate(zip(sizes, ("<i8", "<i8", "<u2", "<i8", "<f8")))
    )
    return Histories(users, keys, offsets_of(lengths), ids.ravel(), times.ravel(), states, attributes, numeric)
