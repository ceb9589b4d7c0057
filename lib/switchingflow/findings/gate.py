"""What a model must show before it is published."""

from __future__ import annotations

import numpy as np

from switchingflow.calibration.clumps import Count, UsualRate
from switchingflow.calibration.reference import Calibration
from switchingflow.findings import drift
from switchingflow.options.running import PublishSettings

# Power is compared at one alpha, so that --min-power means the same for every user.
POWER_ALPHA = 0.05
# With fewer flags due among the held-out events, no check of their rate could fail.
FEWEST_EXPECTED_FLAGS = 10


def objection(
    candidate: Calibration, in_use: Calibration | None, alpha: float, settings: PublishSettings
) -> str | None:
    n_events, power = len(candidate.checks.get("p", ())), candidate.power(POWER_ALPHA)
    level = max(alpha, drift.SMALLEST_LEVEL)
    if n_events * level < FEWEST_EXPECTED_FLAGS:
        return f"{n_events:,} held-out events are too few to check alpha {alpha:g}"
    if alpha < candidate.smallest_p_value():
        return (
            f"it could flag nothing at alpha {alpha:g}, since its smallest p-value is "
            f"{candidate.smallest_p_value():.2g}; calibrate with that alpha, raise it, or fit on more data"
        )
    if power is None:
        return "its calibration has no planted outliers to check it by; run calibrate again"
    if _has_changed(candidate, level):
        return (
            f"calibrated on the earlier held-out events, it flags {candidate.later_rate(level):.2%} of the later ones "
            f"at alpha {level:g}; the log changed near its end"
        )
    found = f"it flags {power:.0%} of planted outliers at alpha {POWER_ALPHA:g}"
    if power < settings.min_power:
        return f"{found}, below --min-power {settings.min_power:g}; the log may be spoiled, or have little order in it"
    before = in_use and in_use.power(POWER_ALPHA)
    if before and power < (1 - settings.max_power_drop) * before:
        return f"{found}, and the version in use {before:.0%}; if that is expected, raise --max-power-drop"
    return None


def _has_changed(candidate: Calibration, level: float) -> bool:
    """Whether the later held-out events would report drift against the earlier ones, whose clumps are the usual."""
    flagged, everything = candidate.checks["later_p"] <= level, candidate.usual_flags(level)
    is_earlier = ~candidate.checks.get("is_later", np.zeros(len(everything.marks), bool))
    if not (len(flagged) and is_earlier.any()):
        return False
    users = np.cumsum(everything.opens)
    marks, opens = candidate.strongest(level, is_earlier), np.diff(users[is_earlier], prepend=-1) != 0
    sizes = np.bincount(users[~is_earlier] if (~is_earlier).any() else users)
    count = Count(int(flagged.sum()), len(flagged), (sizes**2).sum() / sizes.sum())
    return drift.is_far_above(UsualRate(level, marks, opens, everything.days[is_earlier]), count)
