"""Summaries of per-event values along a sequence."""

import numpy as np

from switchingflow.kernels.support.jit import kernel


@kernel
def surroundings(values: np.ndarray, offsets: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """For each row of `values`: the row before and after it, and each side's mean within each radius.

    Means are shrunk towards zero where a side is short.
    """
    width = values.shape[1]
    out = np.zeros((len(values), 2 * (len(radii) + 1) * width), np.float32)
    for user in range(len(offsets) - 1):
        start, n = offsets[user], offsets[user + 1] - offsets[user]
        sums = np.zeros((n + 1, width))
        for t in range(n):
            for i in range(width):
                sums[t + 1, i] = sums[t, i] + values[start + t, i]
        for t in range(n):
            for r in range(len(radii) + 1):
                radius = radii[r - 1] if r else 1
                low, high = max(t - radius, 0), min(t + 1 + radius, n)
                before, after = 1 / (t - low + 0.5), 1 / (high - t - 0.5)
                for i in range(width):
                    out[start + t, 2 * r * width + i] = (sums[t, i] - sums[low, i]) * before
                    out[start + t, (2 * r + 1) * width + i] = (sums[high, i] - sums[t + 1, i]) * after
    return out
