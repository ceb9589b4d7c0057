"""Cutoffs that hold a false discovery rate."""

import numpy as np

POWERS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
FEWEST_PLANTED, FEWEST_ABOVE, PLATEAU = 100, 20, 0.5
# Normal events among the top scores are counted as outliers, which makes the share too high. So aim below the rate.
CAUTION = 0.65


def benjamini_hochberg_cutoff(p_values: np.ndarray, counts: np.ndarray, rate: float) -> float:
    """The largest p-value to flag, or 0 if none; p_values are distinct and occur `counts` times."""
    order = np.argsort(p_values)
    passing = p_values[order] * counts.sum() <= rate * np.cumsum(counts[order])
    return float(p_values[order][passing].max(initial=0))


def outlier_share(planted: np.ndarray, n_reference: int) -> float:
    """The share of outliers in a log, from the p-values that planted ones get with that log as the reference.

    If a share s of the log is like the planted outliers, the events above their median are at least s / 2 of the
    log, and so for any quantile. Where those events are all outliers, each quantile gives the same s. Where
    it keeps falling towards the top, they are only the tail of the normal events, and the share is 0.
    """
    if len(planted) < FEWEST_PLANTED:
        return 0.0
    cutoffs = np.quantile(planted, POWERS, method="higher")
    ratios = cutoffs / (np.searchsorted(np.sort(planted), cutoffs, side="right") / len(planted))
    enough = cutoffs * n_reference >= FEWEST_ABOVE
    if enough.sum() < 3 or ratios[enough][0] < PLATEAU * ratios[enough][2]:
        return 0.0
    return float(np.median(ratios[enough][:3]))


def own_log_cutoff(planted: np.ndarray, n_reference: int, rate: float) -> float:
    """The largest p-value at which the outliers, at their estimated share, are enough of the flags; or 0."""
    cutoffs, counts = np.unique(planted, return_counts=True)
    found = outlier_share(planted, n_reference) * np.cumsum(counts) / max(len(planted), 1)
    return float(cutoffs[found >= (1 - CAUTION * rate) * cutoffs].max(initial=0))
