"""The one correction to the conformal p-values: how much every held-out score is raised, since later events differ."""

from __future__ import annotations

import bisect
import math

import numpy as np

from switchingflow.method.metadata import Metadata
from switchingflow.stats.nulls import GroupedNull

# Where the earlier and the later events are compared. Further out, a few clumps would decide.
LEVEL = 0.05
# Scores are log odds, so the largest is a factor of e. A log that needs more has changed, and `publish` says so.
CHOICES = np.arange(21) / 20


def for_refitting(metadata: Metadata) -> float:
    """The log of how many times more events the final fit has than the one that scored the held-out events.

    A step that neither fit saw is that much less likely under the final one. Without this, a block of equal scores
    could pass its own copies in the calibration, and be flagged all at once.
    """
    return -math.log1p(-metadata.held_out_events / metadata.events)


def for_ageing(earlier: GroupedNull, scores: np.ndarray, groups: np.ndarray) -> float:
    """The least by which the earlier held-out scores must be raised for LEVEL to hold on the later ones."""

    def holds(allowance: float) -> bool:
        return bool((earlier.p_values(scores - allowance, groups) <= LEVEL).sum() <= LEVEL * len(scores))

    return float(CHOICES[bisect.bisect_left(CHOICES[:-1], True, key=holds)])
