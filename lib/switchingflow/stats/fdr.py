"""Cutoffs that hold a false discovery rate."""

import numpy as np

POWERS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
FEWEST_PLANTED, FEWEST_ABOVE, PLATEAU = 100, 20, 0.5
N_IN_TREND, CAUTION = 5, 0.6


def benjamini_hochberg_cutoff(p_values: np.ndarray, counts: np.ndarray, rate: float) -> float:
    """The largest p-value to flag, or 0 if none; p_values are distinct and occur `counts` times."""
    order = np.argsort(p_values)
    passing = p_values[order] * counts.sum() <= rate * np.cumsum(counts[order])
    return float(p_values[order][passing].max(initial=0))


def _shares_by_power(planted: np.ndarray, n_reference: int) -> tuple[np.ndarray, np.ndarray]:
    """The POWERS that enough events lie above, and the share of outliers that each implies; none for no plateau."""
    if len(planted) < FEWEST_PLANTED:
        return POWERS[:0], POWERS[:0]
    cutoffs = np.quantile(planted, POWERS, method="higher")
    shares = cutoffs / (np.searchsorted(np.sort(planted), cutoffs, side="right") / len(planted))
    enough = cutoffs * n_reference >= FEWEST_ABOVE
    enough &= enough.sum() >= 3 and shares[enough][0] >= PLATEAU * shares[enough][2]
    return POWERS[enough], shares[enough]


def outlier_share(planted: np.ndarray, n_reference: int) -> float:
    """The share of outliers in a log, from the p-values that planted ones get with that log as the reference.

    If a share s of the log is like the planted outliers, the events above their median are at least s / 2 of the
    log, and so for any quantile. Where those events are all outliers, each quantile gives the same s. Where
    it keeps falling towards the top, they are only the tail of the normal events, and the share is 0.
    """
    _, shares = _shares_by_power(planted, n_reference)
    return float(np.median(shares[:3])) if len(shares) else 0.0


def own_log_cutoff(planted: np.ndarray, n_reference: int, rate: float) -> float:
    """The largest p-value at which the outliers, at their estimated share, are enough of the flags; or 0.

    Normal events among the top scores make the share too high, so this aims below the rate. Where outliers are faint,
    that is too little: the share then falls steeply towards the top, and its trend at the strongest tenth decides.
    """
    powers, shares = (each[:N_IN_TREND] for each in _shares_by_power(planted, n_reference))
    if not len(shares):
        return 0.0
    trend = float(np.polyval(np.polyfit(powers, shares, 1), POWERS[0]))
    most = min(outlier_share(planted, n_reference) / (1 - CAUTION * rate), trend / max(1 - rate, 1e-9))
    cutoffs, counts = np.unique(planted, return_counts=True)
    return float(cutoffs[cutoffs <= most * np.cumsum(counts) / len(planted)].max(initial=0))
