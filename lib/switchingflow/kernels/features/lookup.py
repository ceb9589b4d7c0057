"""Tuples of integers as hashed keys, and their rows in a table."""

import numpy as np

from switchingflow.kernels.support.hashing import find, slot_of
from switchingflow.kernels.support.jit import kernel
from switchingflow.kernels.support.rng import mix
from switchingflow.kernels.support.simd import prefetch

AHEAD = 8


@kernel
def extended(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The non-negative key of each tuple with one more value."""
    out = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        out[i] = np.int64(mix(mix(np.uint64(keys[i])) + np.uint64(values[i])) >> np.uint64(1))
    return out


@kernel
def rows_of(slots: np.ndarray, keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """-1 for a key that is not there."""
    out, last = np.empty(len(wanted), np.int64), len(wanted) - 1
    for i in range(len(wanted)):
        prefetch(slots, slot_of(wanted[min(i + 2 * AHEAD, last)], len(slots)))
        prefetch(keys, slots[slot_of(wanted[min(i + AHEAD, last)], len(slots))])
        out[i] = find(slots, keys, wanted[i])
    return out
