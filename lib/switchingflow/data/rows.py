"""From tables of events under the working names, each user's together and in order, to flat arrays."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow import limits
from switchingflow.data.histories import Histories
from switchingflow.io.tables.columns import ID, KEY, PREFIX, TIME, USER

VALUE = PREFIX + "value"  # and a number: a value column
HASHED = PREFIX + "hashed"  # and a number: the hash of an attribute


def user_offsets(users: pa.Array) -> np.ndarray:
    """Where each run of one user starts, and the end."""
    if not len(users):
        return np.zeros(1, np.int64)
    users = users.indices if pa.types.is_dictionary(users.type) else users
    changes = pc.not_equal(users.slice(1), users.slice(0, len(users) - 1)).to_numpy(zero_copy_only=False)
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(users)]])


def whole_users(batches: Iterable[pa.RecordBatch], budget: float) -> Iterator[pa.Table]:
    """Tables of about `budget` bytes that split no user; Arrow's own batches do. Rows must be sorted by user."""
    pending: list[pa.RecordBatch] = []
    size, run, last_user = 0, 0, None
    for batch in batches:
        if not len(batch):
            continue
        offsets, users = user_offsets(batch[USER]), batch[USER]
        run = run * (users[0] == last_user) + offsets[1]
        limits.check_user_size(users[0].as_py(), run)
        last_user, size = users[-1], size + batch.nbytes
        if len(offsets) > 2:
            run = len(batch) - offsets[-2]
            if size >= budget:
                yield pa.Table.from_batches([*pending, batch.slice(0, offsets[-2])])
                pending, size, batch = [], 0, batch.slice(offsets[-2])
        pending.append(batch)
    if pending:
        yield pa.Table.from_batches(pending)


def numbers(table: pa.Table, name: str) -> np.ndarray:
    """Writable: numba compiles anew for Arrow's read-only arrays."""
    values = table[name].to_numpy()
    return values if values.flags.writeable else values.copy()


def histories_of(table: pa.Table) -> Histories:
    """From event rows sorted by user."""
    users = table[USER].combine_chunks()
    offsets = user_offsets(users)
    keys, states = numbers(table, KEY)[offsets[:-1]].view(np.uint64), np.zeros((len(table), 0), np.uint16)

    def side_by_side(prefix: str, kind: type) -> np.ndarray:
        columns = [numbers(table, name) for name in table.column_names if name.startswith(prefix)]
        return np.column_stack(columns) if columns else np.zeros((len(table), 0), kind)

    attributes, values = side_by_side(HASHED, np.int64), side_by_side(VALUE, np.float64)
    return Histories(
        users.take(offsets[:-1]).cast(pa.string()),
        keys,
        offsets,
        numbers(table, ID),
        numbers(table, TIME),
        states,
        attributes,
        values,
    )
