"""Tuples of integers as hashed keys, and their values in a table."""

import numpy as np

from switchingflow.kernels.support.hashing import find, slot_of
from switchingflow.kernels.support.jit import kernel
from switchingflow.kernels.support.rng import mix
from switchingflow.kernels.support.simd import prefetch

AHEAD = 12


@kernel
def extended(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The non-negative key of each tuple with one more value."""
    out = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        out[i] = np.int64(mix(mix(np.uint64(keys[i])) + np.uint64(values[i])) >> np.uint64(1))
    return out


@kernel
def values_of(slots: np.ndarray, keys: np.ndarray, columns: tuple[np.ndarray, ...], wanted: np.ndarray) -> np.ndarray:
    """[columns, wanted]. A key that is not there gets the last of each column."""
    out, last = np.empty((len(columns), len(wanted)), np.int32), len(wanted) - 1
    for i in range(len(wanted)):
        prefetch(slots, slot_of(wanted[min(i + 2 * AHEAD, last)], len(slots)))
        upcoming, row = slots[slot_of(wanted[min(i + AHEAD, last)], len(slots))], find(slots, keys, wanted[i])
        prefetch(keys, upcoming)
        for j, column in enumerate(columns):
            prefetch(column, upcoming)
            out[j, i] = column[row]
    return out
