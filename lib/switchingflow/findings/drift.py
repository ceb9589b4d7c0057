"""Whether an input as a whole differs from the held-out events. Events that the model has counted cannot drift."""

from __future__ import annotations

import numpy as np

from switchingflow.calibration.clumps import Count, UsualRate
from switchingflow.calibration.groups import LENGTH_STARTS, POPULARITY_BANDS
from switchingflow.calibration.reference import Calibration
from switchingflow.findings.tally import InputCounts

# Drift is a change in the bulk of the events. Below this p-value a few real outliers would pass for it.
SMALLEST_LEVEL = 0.01
# A large input shows any change beyond chance. Only one by this factor is worth stopping a pipeline for,
FACTOR = 2.0
# and new actions must also gain this share of the events, since a log that had none will always see a few.
NEW_ACTION_SHARE = 0.02
# New users and very short inputs may rightly be flagged less often, so only an input with this share of others
LEAST_COMPARABLE = 0.8
# can be too quiet. A very short input has fewer events than this.
FEWEST_COMPARABLE = 4


def is_far_above(usual: UsualRate, count: Count) -> bool:
    return count.marked > FACTOR * usual.rate * count.events and usual.is_exceeded(count)


def warnings(calibration: Calibration, counts: InputCounts, cube: np.ndarray, alpha: float) -> list[str]:
    """`cube` counts the later events by (length, popularity, new user)."""
    n, level, found = counts.later.size, max(alpha, SMALLEST_LEVEL), []
    if not n:
        return []
    flags, usual = counts.later_within(level), calibration.usual_flags(level)
    is_comparable = cube[LENGTH_STARTS >= FEWEST_COMPARABLE, :, 0].sum() > LEAST_COMPARABLE * n
    is_quiet = is_comparable and flags.marked < usual.rate * n / FACTOR and usual.is_undercut(flags)
    if is_quiet or is_far_above(usual.at_least(level), flags):
        within = "alpha" if level == alpha else f"{level:g}"
        found.append(
            f"drift: {flags.marked / n:.1%} of events have a p-value within {within}, "
            f"against {usual.rate:.1%} at calibration"
        )
    if "popularity" in calibration.checks:
        unknown = len(POPULARITY_BANDS) - 1
        new = flags._replace(marked=int(cube[:, unknown].sum()))
        usual = calibration.usual_rate(calibration.checks["popularity"] == unknown)
        if new.marked > (usual.rate + NEW_ACTION_SHARE) * n and is_far_above(usual, new):
            found.append(
                f"drift: {new.marked / n:.1%} of events have a new or rare action, "
                f"against {usual.rate:.1%} at calibration"
            )
    return found
