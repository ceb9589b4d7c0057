"""Puts each user's rows together and in order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow import limits
from switchingflow.data.histories import Histories
from switchingflow.data.rows import histories_of
from switchingflow.io.tables.columns import FILE, KEY, ROW, SPLIT, TIME, USER
from switchingflow.io.tables.texts import Values, encoded, filled, integers, with_columns

FILE_ORDER = (FILE, SPLIT, ROW)


def ranks(values: Values) -> np.ndarray:
    """Returns integers that sort as the values do. Nulls come first, as in Spark."""
    if pa.types.is_signed_integer(values.type) and not values.null_count:
        return values.to_numpy()
    found = encoded(values)
    return integers(pa.array(np.argsort(pc.sort_indices(found.dictionary).to_numpy()) + 1).take(found.indices))


def _sorted_by(rows: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Sorts stably. Sorting integers that have the place in their low bits is several times as fast as an argsort.

    A key that is too wide to leave room for that is sorted by its low bits first, and then by the others.
    """
    place_bits, least = len(rows).bit_length(), int(key.min())
    key_bits = 63 - place_bits
    for shift in range(0, (int(key.max()) - least).bit_length(), key_bits):
        packed = key[rows].astype(np.int64, copy=False)
        packed -= least
        packed.view(np.uint64)[:] >>= np.uint64(shift)
        packed &= (1 << key_bits) - 1
        packed <<= place_bits
        packed |= np.arange(len(rows))
        packed.sort()
        packed &= (1 << place_bits) - 1
        rows = rows[packed]
    return rows


def _is_sorted(rows: np.ndarray | slice, keys: Sequence[np.ndarray]) -> bool:
    tied: np.ndarray | bool = True
    for key in keys:
        values = key[rows]
        if (tied & (values[1:] < values[:-1])).any():
            return False
        tied = tied & (values[1:] == values[:-1])
    return True


def _sorted_by_all(rows: np.ndarray, keys: Sequence[np.ndarray]) -> np.ndarray:
    for key in reversed(keys):
        rows = _sorted_by(rows, key)
    return rows


def file_order(table: pa.Table) -> np.ndarray:
    """Returns the numbers of the rows, as they follow each other in the input."""
    rows, keys = np.arange(len(table)), [ranks(table[name]) for name in FILE_ORDER if name in table.column_names]
    return rows if _is_sorted(slice(None), keys) else _sorted_by_all(rows, keys)


def user_order(table: pa.Table, order: Sequence[str]) -> np.ndarray:
    """Returns the numbers of the rows by user and then by these columns, of which the last give file order.

    Users go by their keys, so that the order of the input's rows does not matter.
    """
    if not len(rows := np.arange(len(table))):
        return rows
    users = encoded(table[USER])
    codes, user_keys = filled(users.indices), np.zeros(len(users.dictionary), np.int64)
    if len(rows) > limits.MAX_USER_EVENTS:
        sizes = np.bincount(codes)
        limits.check_user_size(users.dictionary[sizes.argmax()].as_py(), sizes.max())
    user_keys[codes] = table[KEY].to_numpy()
    keys = [np.argsort(np.argsort(user_keys)).astype(np.int32)[codes]]
    keys += [ranks(table[name]) for name in order]
    by_user = _sorted_by(rows, keys[0])
    if _is_sorted(by_user, keys):  # most logs are written as time goes
        return by_user
    del by_user
    return _sorted_by_all(file_order(table), [key for key, name in zip(keys, [USER, *order]) if name not in FILE_ORDER])


def histories_in_order(table: pa.Table, order: Sequence[str]) -> Histories:
    """Packs the rows of whole users, as `Events.to_fit` gives them."""
    table = with_columns(table, {USER: encoded(table[USER])})
    rows = user_order(table, order)
    table = table.drop_columns([name for name in order if name != TIME]).take(rows)
    return histories_of(table)
