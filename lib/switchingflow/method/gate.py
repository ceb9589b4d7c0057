"""What a model must show before it is published."""

from __future__ import annotations

import numpy as np

from switchingflow.method.reference import Calibration
from switchingflow.options.running import PublishSettings

POWER_ALPHA = 0.05
MOST_LATER_RATIO, SIGMAS = 2.0, 3.0
FEWEST_EXPECTED_FLAGS = 10


def objection(
    candidate: Calibration, in_use: Calibration | None, alpha: float, settings: PublishSettings
) -> str | None:
    n_events, power = len(candidate.checks.get("p", ())), candidate.power(POWER_ALPHA)
    if n_events * alpha < FEWEST_EXPECTED_FLAGS:
        return f"{n_events:,} held-out events are too few to check alpha {alpha:g}"
    if power is None:
        return "its calibration has no planted outliers to check it by; run calibrate again"
    later = candidate.checks["later_p"] <= alpha
    expected = alpha * len(later)
    if later.sum() > max(MOST_LATER_RATIO * expected, expected + SIGMAS * np.sqrt(2 * expected)):
        return (
            f"calibrated on the earlier held-out events, it flags {later.mean():.2%} of the later ones at alpha "
            f"{alpha:g}; the log changed near its end"
        )
    found = f"it flags {power:.0%} of planted outliers at alpha {POWER_ALPHA:g}"
    if power < settings.min_power:
        return f"{found}, below --min-power {settings.min_power:g}; the log may be spoiled, or have little order in it"
    before = in_use and in_use.power(POWER_ALPHA)
    if before and power < (1 - settings.max_power_drop) * before:
        return f"{found}, and the version in use {before:.0%}; if that is expected, raise --max-power-drop"
    return None
