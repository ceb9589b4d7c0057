"""Robust estimates for numbers of unknown unit and shape."""

from __future__ import annotations

import numpy as np

from switchingflow.data.sequences import offsets_of

MAD_TO_SD = 1.4826  # for a normal distribution
# The tail is fitted where these shares lie beyond, so outliers among the last 4% on each side do not widen it.
TAIL_SHARES = np.array([0.16, 0.08, 0.04])
SHAPES = (0.05, 0.5)  # of the generalised Pareto tail: at least a little heavier than an exponential one


def quantiles(groups: np.ndarray, values: np.ndarray, n_groups: int, levels: list[float]) -> np.ndarray:
    """[levels, groups], interpolated; 0 for an empty group."""
    sizes = np.bincount(groups, minlength=n_groups)
    ordered = np.append(values[np.lexsort((values, groups))], 0.0)
    places = np.outer(levels, np.maximum(sizes - 1, 0))
    low, high = (ordered[offsets_of(sizes)[:-1] + rounded(places).astype(np.int64)] for rounded in (np.floor, np.ceil))
    return (low + (high - low) * (places % 1)) * (sizes > 0)


def spread(values: np.ndarray) -> float:
    """A standard deviation that ignores outliers."""
    return float(MAD_TO_SD * np.median(np.abs(values - np.median(values)))) if len(values) else 0.0


def prior_of(estimates: np.ndarray, noise: np.ndarray) -> tuple[float, float]:
    """The centre and the variance of true values, from estimates that also have these variances of their own."""
    if not len(estimates):
        return 0.0, 0.0
    centre = float(np.median(estimates))
    low, high = 0.0, float(np.max((estimates - centre) ** 2)) * MAD_TO_SD**2
    for _ in range(60):  # bisection, for the variance at which the standardised estimates have a spread of 1
        middle = (low + high) / 2
        is_wide = MAD_TO_SD * np.median(np.abs(estimates - centre) / np.sqrt(middle + noise + 1e-300)) > 1
        low, high = (middle, high) if is_wide else (low, middle)
    return centre, low


def tails_of(residuals: np.ndarray) -> np.ndarray:
    """[(low, high), (start, scale, shape)] of generalised Pareto tails, by Pickands' estimator."""
    found = []
    for side in (-residuals, residuals):
        first, second, third = np.quantile(side, 1 - TAIL_SHARES) if len(side) else np.zeros(3)
        if not first < second < third:  # ties; residuals are in units of a usual deviation
            found.append([max(third, 0.0), 1.0, SHAPES[0]])
            continue
        shape = np.clip(np.log2((third - second) / (second - first)), *SHAPES)
        found.append([max(third, 0.0), (third - first) * shape / (1 - 4**-shape), shape])
    return np.array(found)


def surprise(residuals: np.ndarray, tails: np.ndarray, tail_share: float) -> np.ndarray:
    """-log of the share of values as far out, on either side. Each tail begins where `tail_share` lies beyond."""
    start, scale, shape = tails[(residuals > 0).astype(int)].T
    size, at_start = np.abs(residuals), -np.log(2 * tail_share)
    inside = at_start * np.minimum(size / np.maximum(start, 1e-9), 1) ** 2
    return inside + np.log1p(shape * np.maximum(size - start, 0) / scale) / shape
