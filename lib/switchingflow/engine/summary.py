"""What a run found and how far to trust it, from counts."""

from __future__ import annotations

from typing import Any

import numpy as np

from switchingflow.engine.calibration import BREAKDOWNS, Calibration, rates_by_band
from switchingflow.engine.fitting import Fitted
from switchingflow.engine.groups import POPULARITY_BANDS

DRIFT_FACTOR, DRIFT_SIGMAS, DRIFT_MARGIN = 2.0, 4.0, 0.02
FEWEST_IN_TAIL = 10


def error_rates(fitted: Fitted, calibration: Calibration, alpha: float) -> dict[str, Any]:
    """What calibration alone says about this alpha."""
    return {
        "alpha": alpha,
        "beta": calibration.beta(alpha),
        "statistic": fitted.scorer.statistic,
        "calibration": calibration.method,
        "simulated_false_positive_rate": calibration.simulated_rate(alpha),
        "held_out_false_positive_rate": calibration.held_out_rate(alpha),
        "held_out_events": len(calibration.checks.get("p", ())),
        "held_out_false_positive_rate_by": calibration.held_out_breakdown(alpha),
        "warnings": resolution_warnings(fitted, calibration, alpha),
    }


def resolution_warnings(fitted: Fitted, calibration: Calibration, alpha: float) -> list[str]:
    warnings, n, finest = [], calibration.n_normal_events(), calibration.finest_alpha()
    if alpha * n < FEWEST_IN_TAIL:
        warnings.append(
            f"alpha {alpha:g} is finer than the data can resolve: calibration has {n:,} normal events, "
            f"so the smallest p-value is {1 / (n + 1):.2g}; raise alpha or fit on more data"
        )
    elif finest > alpha:
        remedy = "raise alpha or use --statistic lift" if fitted.scorer.statistic == "rank" else "raise alpha"
        warnings.append(
            f"alpha {alpha:g} is finer than the statistic can resolve: {finest:.2%} of normal "
            f"events tie at its top value; {remedy}"
        )
    rate = calibration.held_out_rate(alpha)
    if rate is not None and _is_far(rate, alpha, len(calibration.checks["p"])) and rate > alpha:
        warnings.append(
            f"{rate:.1%} of held-out events are flagged at alpha {alpha:g}: the model does not "
            "describe this log; use --calibration both"
        )
    return warnings


def _is_far(seen: float, expected: float, n: int) -> bool:
    """Off by a factor, and by more than chance."""
    beyond_chance = abs(seen - expected) > DRIFT_SIGMAS * np.sqrt(max(expected * (1 - expected), 1 / n) / n)
    return beyond_chance and not expected / DRIFT_FACTOR <= seen <= expected * DRIFT_FACTOR


def flag_counts(cube: np.ndarray) -> dict[str, Any]:
    """`cube` counts events by (length, popularity, new user, new action, flagged)."""

    def margin(axis: int) -> np.ndarray:
        return cube.sum(axis=tuple(other for other in range(4) if other != axis))

    n_events, n_flagged = int(cube.sum()), int(cube[..., 1].sum())
    return {
        "events": n_events,
        "flagged": n_flagged,
        "flagged_share": n_flagged / max(n_events, 1),
        "new_user_events": int(margin(2)[1].sum()),
        "new_action_events": int(margin(3)[1].sum()),
        "flagged_share_by": {
            name: rates_by_band(bands, margin(i).sum(axis=1), margin(i)[:, 1])
            for i, (name, bands) in enumerate(BREAKDOWNS.items())
        },
    }


def drift_warnings(
    calibration: Calibration, cube: np.ndarray, alpha: float, share_within_alpha: float, n_in_sample: int
) -> list[str]:
    """Compares this input with the held-out events. An input that the model has counted cannot have drifted."""
    n, warnings = int(cube.sum()), []
    if 2 * n_in_sample >= n:
        return []
    expected = calibration.held_out_rate(alpha)
    expected = calibration.simulated_rate(alpha) if expected is None else expected
    # Short sequences and new users are rightly flagged less often, so only an input without them can be too quiet.
    comparable = share_within_alpha > expected or cube[2:, :, 0].sum() > 0.8 * n
    if comparable and _is_far(share_within_alpha, expected, n):
        warnings.append(
            f"drift: {share_within_alpha:.1%} of events have a p-value within alpha, "
            f"against {expected:.1%} at calibration"
        )
    if "popularity" in calibration.checks:
        unknown = len(POPULARITY_BANDS) - 1
        seen, usual = cube[:, unknown].sum() / n, (calibration.checks["popularity"] == unknown).mean()
        if seen > usual + DRIFT_MARGIN and _is_far(seen, usual, n):
            warnings.append(
                f"drift: {seen:.1%} of events have a new or rare action, against {usual:.1%} at calibration"
            )
    return warnings
