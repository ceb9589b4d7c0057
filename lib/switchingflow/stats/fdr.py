"""Benjamini-Hochberg on aggregated p-values."""

import numpy as np


def benjamini_hochberg_cutoff(p_values: np.ndarray, counts: np.ndarray, rate: float) -> float:
    """The largest p-value to flag, or 0 if none; p_values are distinct and occur `counts` times."""
    order = np.argsort(p_values)
    passing = p_values[order] * counts.sum() <= rate * np.cumsum(counts[order])
    return float(p_values[order][passing].max(initial=0))
