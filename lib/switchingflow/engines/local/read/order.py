"""Puts each user's rows together and in order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.texts import Values, encoded, integers, is_text
from switchingflow.io.times import direction, epochs


def ranks(values: Values) -> np.ndarray:
    """Integers that sort as --order-col does: nulls first, and text that is a number by its value."""
    found = encoded(values)
    keys = {"value": found.dictionary}
    if is_text(found.dictionary.type):
        numbers = epochs.as_number(pc.ascii_trim(found.dictionary, " "))
        keys = {"is_number": numbers.is_valid(), "number": numbers} | keys
    order = pc.sort_indices(pa.table(keys), [(name, "ascending") for name in keys]).to_numpy()
    return integers(pa.array(np.argsort(order) + 1).take(found.indices))


def _sorted_by(rows: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Stably. Sorting integers that have the place in their low bits is several times as fast as an argsort.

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


def _is_sorted(rows: np.ndarray, keys: Sequence[np.ndarray]) -> bool:
    tied = np.ones(len(rows) - 1, bool)
    for key in keys:
        values = key[rows]
        if (tied & (values[1:] < values[:-1])).any():
            return False
        tied &= values[1:] == values[:-1]
    return True


def sorted_rows(rows: np.ndarray, users: np.ndarray, keys: Sequence[np.ndarray]) -> np.ndarray:
    """By user and then by the keys. Ties stay as they are in `rows`."""
    if not len(rows):
        return rows
    by_user = _sorted_by(rows, users)
    if _is_sorted(by_user, [users, *keys]):  # most logs are written as time goes
        return by_user
    del by_user
    for key in reversed([users, *keys]):
        rows = _sorted_by(rows, key)
    return rows


def oldest_first(
    rows: np.ndarray, columns: Sequence[np.ndarray], is_text_format: bool, name: str, warnings: list[str]
) -> np.ndarray:
    """`columns` are the file, user, action and time. A file that lists its newest events first is turned over."""
    files, heads = columns[0], rows
    if is_text_format and len(rows):
        starts = np.flatnonzero(np.diff(files, prepend=-1))
        heads = rows[rows - starts[np.searchsorted(starts, rows, "right") - 1] < direction.ROWS_A_TEXT_FILE]
    sample = direction.by_file(*(each[heads[: direction.SAMPLE_ROWS]] for each in columns))
    if not any(steps.newest_first for steps in sample.values()):
        return rows
    rows, own_files = rows.copy(), files[rows]
    for file in direction.to_reverse(direction.by_file(*(each[rows] for each in columns)), name, warnings):
        part = slice(*np.searchsorted(own_files, [file, file + 1]))
        rows[part] = rows[part][::-1]
    return rows
