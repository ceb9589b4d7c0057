"""Outliers among events of the training log. It is their reference too, so about alpha is flagged whatever it holds.

Each of three arguments gives a number that the outliers should at least reach, and the largest is taken.
"""

from __future__ import annotations

import numpy as np

from switchingflow.calibration import fdr
from switchingflow.calibration.clumps import Count
from switchingflow.calibration.reference import Calibration
from switchingflow.data.counts import SparseCounts
from switchingflow.findings.tally import InputCounts

# The p-values at which periods are compared: outliers of one period vanish among the flags at a wider one.
LEVELS = 0.05 / 4.0 ** np.arange(4)
# An excess is divided by the share of planted outliers that its level finds, but never by less than this.
LEAST_POWER = 0.1


def _single(calibration: Calibration, counts: InputCounts) -> fdr.PValues:
    """A normal user's change of habit makes a run of high scores, which must not pass for so many planted swaps."""
    return counts.own if calibration.checks.get("plants_runs", False) else counts.own_single


def _power(calibration: Calibration, levels: np.ndarray | float) -> np.ndarray:
    return fdr.PValues.of(calibration.own_planted).within(levels) / max(len(calibration.own_planted), 1)


def _cleaner_rates(calibration: Calibration, levels: np.ndarray) -> np.ndarray:
    """The share of events within each level, in the held-out period or before it, whichever has fewer."""
    checks, rates = calibration.checks, [levels]
    for name in ("held_out_period", "earlier_period"):
        if f"{name}_keys" in checks:
            period = fdr.PValues(SparseCounts(checks[f"{name}_keys"], checks[f"{name}_counts"]))
            rates.append((period.within(levels) + 1) / (period.size + 1))
    return np.min(rates, axis=0)


def _beyond_cleaner_period(calibration: Calibration, counts: InputCounts) -> float:
    """How many outliers it takes to explain that the input has more high scores than that period; 0 if chance can."""
    n_events, single = counts.own.size, _single(calibration, counts)
    for level, rate in zip(LEVELS, _cleaner_rates(calibration, LEVELS)):
        count = Count(int(single.within(level)), n_events, counts.own_squares / n_events)
        if calibration.usual_flags(level).with_rate(rate).is_exceeded(count, len(LEVELS)):
            return min((count.marked - rate * n_events) / max(float(_power(calibration, level)), LEAST_POWER), n_events)
    return 0.0


def real_flags(calibration: Calibration, counts: InputCounts, levels: np.ndarray, share: float) -> np.ndarray:
    """How many of the events within each level are outliers, if a `share` of all is like the planted ones."""
    real = share * counts.own.size * _power(calibration, levels)
    if not _beyond_cleaner_period(calibration, counts):
        return real
    normal = _cleaner_rates(calibration, levels) * counts.own.size
    return np.maximum(real, _single(calibration, counts).within(levels) - normal)


def false_flags(calibration: Calibration, counts: InputCounts, levels: np.ndarray) -> np.ndarray:
    """An estimate of how many of the events within each level are normal."""
    if not (counts.own.size and len(calibration.own_planted)):
        return levels * counts.own.size
    share = fdr.cautious_share(calibration.own_planted, counts.own.size, _single(calibration, counts))
    return np.maximum(counts.own.within(levels) - real_flags(calibration, counts, levels, share), 0)


def outliers(calibration: Calibration, counts: InputCounts, cutoff: float) -> tuple[float, float, float, float]:
    """How many there are at least, most likely and at most; and how many of them are within the cutoff."""
    n_events, planted, single = counts.own.size, calibration.own_planted, _single(calibration, counts)
    if not (n_events and len(planted)):
        return 0.0, 0.0, 0.0, 0.0
    share, glaring = calibration.own_share(n_events, single), float(calibration.checks.get("glaring_share", 0))
    real = max(share * n_events, _beyond_cleaner_period(calibration, counts))
    flagged = min(float(real_flags(calibration, counts, np.array([cutoff]), share)[0]), real)
    if glaring * n_events > real:  # unlike the planted swaps
        real, flagged = glaring * n_events, min(glaring, cutoff) * n_events
    # The shares that the planted outliers' quantiles imply bound the count, as far as they disagree.
    low = max(fdr.cautious_share(planted, n_events, single), glaring) * n_events
    high = fdr.shares_by_power(planted, n_events, single)[1].max(initial=0) * n_events * bool(real)
    noise = 2 * np.sqrt(real)
    return max(min(low, real) - noise, min(real, 1)), real, max(high, real) + noise, flagged
