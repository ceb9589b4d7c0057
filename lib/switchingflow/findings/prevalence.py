"""How many real outliers an input holds, as far as its flags can tell."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from switchingflow.calibration.reference import Calibration
from switchingflow.findings import own_log
from switchingflow.findings.tally import InputCounts

# A few glaring outliers vanish among the flags at 5%, so the level is also divided by these.
LEVEL_DIVISORS = (1, 4, 16, 64, 256)
# An excess is divided by how much more often outliers are flagged than normal events, but never by less than this.
LEAST_POWER = 0.1


def _among_later_events(
    calibration: Calibration, counts: InputCounts, widest: float, cutoff: float
) -> tuple[float, float]:
    """From the widest level with an excess, where the fewest outliers are missed and so the least is assumed."""
    for divisor in LEVEL_DIVISORS:
        level = max(widest / divisor, calibration.smallest_p_value())
        count, usual = counts.later_within(level), calibration.usual_flags(level).at_least(level)
        if usual.is_exceeded(count, len(LEVEL_DIVISORS)):
            power = max(calibration.power(level) or 1.0, usual.rate + LEAST_POWER)
            real = min((count.marked - usual.rate * count.events) / (power - usual.rate), count.events)
            # Outliers may be plainer than the planted ones, and then more of them are flagged than the power says.
            beyond_chance = counts.later.within(cutoff) - cutoff * count.events
            return real, min(max(real * (calibration.power(cutoff) or 0.0), beyond_chance), real)
    return 0.0, 0.0


def estimate(
    calibration: Calibration,
    counts: InputCounts,
    flags: pd.DataFrame,
    alpha: float,
    cutoff: float,
    mean_ratio: float | None = None,
) -> dict[str, Any]:
    """`flags` has the `count` of flagged events by `p_value` and `kind`. `mean_ratio` is a refined score's.

    Later events and those of the training log are estimated apart, and added. `real_outliers` is 0 for no evidence of
    any, and None where there is nothing to judge by.
    """
    is_own = counts.own.size > counts.later.size
    found: dict[str, Any] = {"own_training_log": is_own}
    if is_own and "planted_p" not in calibration.checks:
        return found | {"real_outliers": None, "real_outliers_flagged": None, "real_outliers_flagged_by_kind": {}}
    real, flagged = np.add(
        own_log.outliers(calibration, counts, cutoff, mean_ratio),
        _among_later_events(calibration, counts, alpha, cutoff),
    ).tolist()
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
