"""Distances from sparse unit vectors to their nearest neighbours among weighted references."""

import math

import numpy as np

from switchingflow.kernels.support.jit import kernel


@kernel
def mean_distances(
    starts: np.ndarray,
    terms: np.ndarray,
    values: np.ndarray,
    term_starts: np.ndarray,
    holders: np.ndarray,
    held_values: np.ndarray,
    copies: np.ndarray,
    skipped: np.ndarray,
    k: int,
) -> np.ndarray:
    """The queries are CSR rows and the references CSC columns. Query i passes over its skipped[i] nearest."""
    out, cosines = np.zeros(len(starts) - 1), np.empty(len(copies))
    for i in range(len(out)):
        cosines[:] = 0
        for entry in range(starts[i], starts[i + 1]):
            for held in range(term_starts[terms[entry]], term_starts[terms[entry] + 1]):
                cosines[holders[held]] += values[entry] * held_values[held]
        seen, wanted = 0, skipped[i] + k
        while seen < wanted:
            nearest = cosines.argmax()
            taken = min(seen + copies[nearest], wanted)
            distance = math.sqrt(max(2 - 2 * max(cosines[nearest], 0.0) - 1e-9, 0.0))
            out[i] += max(taken - max(seen, skipped[i]), 0) * distance / k
            seen, cosines[nearest] = taken, -1
    return out
