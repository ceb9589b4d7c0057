"""Tuples of integers as hashed keys, and their values in a table."""

import numpy as np

from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.rng import mix
from switchingflow.kernels.support.simd import prefetch

AHEAD, EMPTY = 24, -1


@kernel
def extended(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The non-negative key of each tuple with one more value."""
    out = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        out[i] = np.int64(mix(mix(np.uint64(keys[i])) + np.uint64(values[i])) >> np.uint64(1))
    return out


@inline
def _slot_of(key: int, n_slots: int) -> int:
    """Keys are hashes already."""
    return (key >> 32) * n_slots >> 31


@kernel
def table_of(keys: np.ndarray, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """int64 [slots, (key, both values)], with open addressing. Most searches then read one line of memory."""
    table = np.zeros((2 * len(keys) + 1, 2), np.int64)
    for slot in range(len(table)):
        table[slot, 0] = EMPTY
    for i in range(len(keys)):
        prefetch(table, 2 * _slot_of(keys[min(i + AHEAD, len(keys) - 1)], len(table)))
        slot = _slot_of(keys[i], len(table))
        while table[slot, 0] != EMPTY:
            slot = slot + 1 if slot + 1 < len(table) else 0
        table[slot, 0], table[slot, 1] = keys[i], np.int64(seconds[i]) << 32 | firsts[i]
    return table


@kernel
def values_of(table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """[(first, second), wanted]; zeros for a key that is not there."""
    out = np.empty((2, len(wanted)), np.int32)
    for i in range(len(wanted)):
        upcoming = 2 * _slot_of(wanted[min(i + AHEAD, len(wanted) - 1)], len(table))
        prefetch(table, upcoming)
        prefetch(table, upcoming + 4)
        slot = _slot_of(wanted[i], len(table))
        while (table[np.uint64(slot), 0] != wanted[i]) & (table[np.uint64(slot), 0] != EMPTY):
            slot = slot + 1 if slot + 1 < len(table) else 0
        both = table[np.uint64(slot), 1]
        out[0, i], out[1, i] = both & 0xFFFFFFFF, both >> 32
    return out
