"""An open-addressing index over distinct, non-negative int64 keys."""

import numpy as np

from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.rng import mix


@inline
def slot_of(key: int, n_slots: int) -> int:
    return np.int64(mix(np.uint64(key)) & np.uint64(n_slots - 1))  # type: ignore[return-value]


@inline
def slots_for(n_keys: int) -> int:
    n_slots = 4
    while n_slots < 2 * n_keys:
        n_slots *= 2
    return n_slots


@kernel
def build_index(keys: np.ndarray) -> np.ndarray:
    """int32 slots that hold the number of a key, or -1."""
    slots = np.full(slots_for(len(keys)), -1, np.int32)
    for number in range(len(keys)):
        slot = slot_of(keys[number], len(slots))
        while slots[slot] >= 0:
            slot = (slot + 1) & (len(slots) - 1)
        slots[slot] = number
    return slots


@inline
def find(slots: np.ndarray, keys: np.ndarray, key: int) -> int:
    """The number of the key, or -1."""
    slot = slot_of(key, len(slots))
    while slots[slot] >= 0 and keys[slots[slot]] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slots[slot]
