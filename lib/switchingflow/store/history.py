"""The stored history: one row per user, whose events are packed into a few binary values."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.histories import Histories
from switchingflow.data.rows import numbers
from switchingflow.data.sequences import offsets_of

PACKED = ("times", "actions", "notes", "attributes")  # format 1 has no attributes
SCHEMA = pa.schema({"user": pa.string(), "key": pa.int64()} | dict.fromkeys(PACKED, pa.binary()))
RARE_SCHEMA = pa.schema({"action": pa.int64()})
TABLE_EVENTS = 250_000  # keeps a table's binary columns far below Arrow's 2 GiB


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
        for name, values in zip(PACKED, (block.times, block.ids, block.states, block.attributes)):
            columns[name] = _per_user(values[start:end], block.offsets[first : last + 1] - start)
        yield pa.table(columns)


def from_table(table: pa.Table, widths: tuple[int, int]) -> Histories:
    """From rows of the stored table."""
    parts = [table[name].fill_null(b"").cast(pa.binary()) for name in PACKED if name in table.column_names]
    users, keys = table["user"].combine_chunks().cast(pa.string()), numbers(table, "key").view(np.uint64)
    return from_joined(pc.binary_join_element_wise(*parts, b""), np.ones(len(table), bool), users, keys, widths)


def from_joined(
    values: pa.Array | pa.ChunkedArray, known: np.ndarray, users: pa.Array, keys: np.ndarray, widths: tuple[int, int]
) -> Histories:
    """One history per user, from the PACKED values, joined, of those under the mask `known`, in order.

    `widths` is the number of states and of attributes that an event has.
    """
    sizes = np.array([4, 4, widths[0], 4 * widths[1]])  # of an event's parts, in 16-bit words
    words = np.frombuffer(b"".join(values.to_pylist()), "<u2")
    lengths = np.zeros(len(keys), np.int64)
    lengths[known] = pc.binary_length(values).to_numpy() // (2 * sizes.sum())
    parts = np.repeat(np.tile(np.arange(4, dtype=np.int8), len(keys)), np.outer(lengths, sizes).ravel())
    times, ids, states, attributes = (words[parts == part] for part in range(4))
    ids = ids.view("<i8")
    states, attributes = states.reshape(len(ids), widths[0]), attributes.view("<i8").reshape(len(ids), widths[1])
    return Histories(users, keys, offsets_of(lengths), ids, times.view("<i8"), states, attributes)
