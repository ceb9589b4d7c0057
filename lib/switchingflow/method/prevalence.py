"""How many real outliers an input holds, as far as its flags can tell."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from switchingflow.method.reference import Calibration, Reference
from switchingflow.stats.fdr import outlier_share

# A few glaring outliers vanish among the flags at 5%, so smaller p-values are counted too.
LEVEL_DIVISORS = (1, 4, 16, 64, 256)
SIGNIFICANCE = 0.01
TOLERATED_RATIO = 1.25  # of normal later events' rate to alpha
MARKOV_SHARES, MARKOV_FACTOR, FEWEST_CLEAR = np.array([3e-3, 1e-3, 3e-4, 1e-4]), 3.0, 20
CLUMP_EVENTS, FEWEST_FOR_CLUMPS, LEAST_POWER = 100, 30, 0.1


def clumping(p_values: np.ndarray, level: float) -> float:
    """The variance of a count of flags over its mean, among normal events in their order; 1 if they fall singly."""
    n_blocks = len(p_values) // CLUMP_EVENTS
    if n_blocks < 2:
        return 2.0
    flagged = p_values[: n_blocks * CLUMP_EVENTS] <= max(level, FEWEST_FOR_CLUMPS / len(p_values))
    counts = flagged.reshape(n_blocks, -1).sum(axis=1)
    return max(float(counts.var(ddof=1) / max(counts.mean(), 1e-9)), 1.0)


def _beyond_chance(n_flagged: int, n_events: int, level: float, normal: np.ndarray) -> bool:
    """The level was itself set on a finite sample, which makes the count negative binomial. A clump counts once."""
    clump, expected = clumping(normal, level), TOLERATED_RATIO * n_events
    if n_flagged < clump:
        return False
    tail = scipy.special.betainc(
        n_flagged / clump, level * len(normal) / clump + 1, expected / (expected + len(normal))
    )
    return bool(tail < SIGNIFICANCE / len(LEVEL_DIVISORS))


def _among_later_events(
    calibration: Calibration, flags: pd.DataFrame, n_events: int, cutoff: float
) -> tuple[float, float]:
    """From the widest level with an excess, where the fewest outliers are missed and so the least is assumed."""
    normal = calibration.checks.get("p", calibration.checks["simulated_p"])
    for level in (cutoff / divisor for divisor in LEVEL_DIVISORS):
        n_flagged, rate = int(flags["count"][flags.p_value <= level].sum()), max(level, (normal <= level).mean())
        if _beyond_chance(n_flagged, n_events, rate, normal):
            power = max(calibration.power(level) or 1.0, rate + LEAST_POWER)
            real = min((n_flagged - rate * n_events) / (power - rate), n_events)
            return real, real * max(power, calibration.power(cutoff) or 1.0)
    return 0.0, 0.0


def _beyond_any_normal_score(calibration: Calibration, n_events: int, mean_ratio: float) -> tuple[float, float]:
    """Normal events have a mean likelihood ratio of `mean_ratio`, so at most a share s reach mean_ratio / s.

    Returns how many more the log has, and the p-value up to which they lie.
    """
    assert isinstance(calibration.in_sample, Reference)
    null = calibration.in_sample.nulls[0].overall
    shares = null.p_values(np.log(mean_ratio / MARKOV_SHARES))
    is_clear = (shares > MARKOV_FACTOR * MARKOV_SHARES) & (shares * null.size > FEWEST_CLEAR)
    best = np.argmax((shares - MARKOV_SHARES) * is_clear)
    return n_events * (shares - MARKOV_SHARES)[best] * is_clear[best], shares[best]


def _in_training_log(
    calibration: Calibration, n_events: int, cutoff: float, mean_ratio: float | None
) -> tuple[float, float]:
    """The log is its own reference, so about alpha of it is flagged whatever it holds."""
    real = n_events * outlier_share(calibration.checks["planted_p"], len(calibration.checks["p"]))
    clear, reach = _beyond_any_normal_score(calibration, n_events, mean_ratio) if mean_ratio else (0.0, 1.0)
    if clear > real:  # outliers of other kinds than the planted swaps
        return clear, clear * min(cutoff / reach, 1)
    return real, real * (calibration.power(cutoff) or 0.0)


def estimate(
    calibration: Calibration,
    flags: pd.DataFrame,
    n_events: int,
    n_in_sample: int,
    cutoff: float,
    mean_ratio: float | None = None,
) -> dict[str, Any]:
    """`flags` has the `count` of flagged events by `p_value` and `kind`. `mean_ratio` is a refined score's.

    `real_outliers` is 0 for no evidence of any, and None where there is nothing to judge by.
    """
    own_log = 2 * n_in_sample > n_events
    found: dict[str, Any] = {"flags_by_chance": round(cutoff * n_events), "own_training_log": own_log}
    if own_log and "planted_p" not in calibration.checks:
        return found | {"real_outliers": None, "real_outliers_flagged": None, "real_outliers_flagged_by_kind": {}}
    real, flagged = (
        _in_training_log(calibration, n_events, cutoff, mean_ratio)
        if own_log
        else _among_later_events(calibration, flags, n_events, cutoff)
    )
    n_flagged = min(round(flagged), int(flags["count"].sum()))
    return found | {
        "real_outliers": round(real),
        "real_outliers_flagged": n_flagged,
        "real_outliers_flagged_by_kind": _kinds_of_strongest(flags, n_flagged),
    }


def _kinds_of_strongest(flags: pd.DataFrame, n: int) -> dict[str, int]:
    """Of the n flags with the smallest p-values; those that tie for the last places share them."""
    tied = flags.groupby("p_value")["count"].sum()
    taken = (n - (tied.cumsum() - tied)).clip(0, tied) / tied
    by_kind = (flags["count"] * flags.p_value.map(taken)).groupby(flags.kind).sum().round()
    return {
        str(kind): int(count) for kind, count in by_kind.sort_values(ascending=False, kind="stable").items() if count
    }
