"""Which of 64 common actions stand anywhere near before or after an event, and how usual that is for its own."""

import numpy as np

from switchingflow.kernels.support.jit import kernel

N_COMMON, REACH = 64, 32
BEFORE, AFTER = range(2)


@kernel
def company(offsets: np.ndarray, symbols: np.ndarray) -> np.ndarray:
    """uint64 [events, side]: bit y says that symbol y is within REACH on that side. Symbols from N_COMMON have none."""
    out, bits = np.zeros((len(symbols), 2), np.uint64), np.zeros(len(symbols), np.uint64)
    for t in range(len(symbols)):
        if symbols[t] < N_COMMON:
            bits[t] = np.uint64(1) << np.uint64(symbols[t])
    for user in range(len(offsets) - 1):
        for t in range(offsets[user], offsets[user + 1]):
            for s in range(max(t - REACH, offsets[user]), t):
                out[t, BEFORE] |= bits[s]
                out[s, AFTER] |= bits[t]
    return out


@kernel
def strangest(surprise: np.ndarray, symbols: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[events, side, (absent, present)]: the largest surprise[x, side, y, bit y of the mask], and its y."""
    largest, which = np.zeros((len(symbols), 2, 2), np.float32), np.zeros((len(symbols), 2, 2), np.int64)
    for t in range(len(symbols)):
        for side in range(2):
            for y in range(surprise.shape[2]):
                present = np.int64((masks[t, side] >> np.uint64(y)) & np.uint64(1))
                if surprise[symbols[t], side, y, present] > largest[t, side, present]:
                    largest[t, side, present], which[t, side, present] = surprise[symbols[t], side, y, present], y
    return largest, which
