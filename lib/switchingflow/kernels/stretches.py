"""The best-scoring stretch of each sequence."""

import numpy as np

from switchingflow.kernels.support.jit import kernel


@kernel
def best_stretches(offsets: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The largest sum over adjacent events, with its first and last place (Kadane's algorithm)."""
    n = len(offsets) - 1
    sums, firsts, lasts = np.full(n, -np.inf), np.zeros(n, np.int64), np.zeros(n, np.int64)
    for user in range(n):
        running, first = 0.0, 0
        for i in range(offsets[user + 1] - offsets[user]):
            if running <= 0:
                running, first = 0.0, i
            running += evidence[offsets[user] + i]
            if running > sums[user]:
                sums[user], firsts[user], lasts[user] = running, first, i
    return sums, firsts, lasts
