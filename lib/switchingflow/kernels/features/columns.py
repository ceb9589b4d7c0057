"""Gathers feature columns into one matrix."""

import numpy as np

from switchingflow.kernels.support.jit import kernel


@kernel
def gather(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray, places: np.ndarray) -> None:
    """out[:, places] = values[rows][:, columns]. NumPy would walk all of both matrices for each column."""
    for i in range(len(rows)):
        source, target = values[rows[i]], out[i]
        for j in range(len(columns)):
            target[np.uint64(places[j])] = source[np.uint64(columns[j])]
