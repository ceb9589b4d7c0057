"""The one correction to the conformal p-values: how much every held-out score is raised, since later events differ."""

from __future__ import annotations

import bisect
import math

import numpy as np

from switchingflow.calibration.nulls import GroupedNull
from switchingflow.phases.fit.fitting import Fitted
from switchingflow.phases.fit.metadata import Metadata

# Where the earlier and the later events are compared. Further out, a few clumps would decide.
LEVELS = (0.05, 0.01)
# Scores are log odds, so the largest is a factor of e. A log that needs more has changed, and `publish` says so.
CHOICES = np.arange(21) / 20
FEWEST_USERS = 20  # with fewer, one user is too much of the log to set aside


def is_judged_by_both_fits(fitted: Fitted) -> bool:
    """Lift means the same for an event of the training log that is left out as for a later one.

    So the training log shows what the final fit scores, and a later event must stand out there as well.
    """
    scorer = fitted.scorer
    return scorer.statistic == "lift" and scorer.sequence.leaves_events_out


def refitting(metadata: Metadata) -> float:
    """The log of how many times more events the final fit has than the one that scored the held-out events.

    A step that neither fit saw is that much less likely under the final one. Unless that is allowed for, a block of
    equal scores could pass its own copies in the calibration, and be flagged all at once.
    """
    return math.log(metadata.events / max(metadata.events - metadata.held_out_events, 1))


def least(fitted: Fitted) -> float:
    """Ranks have the same few values under any fit."""
    if fitted.scorer.statistic == "rank" or is_judged_by_both_fits(fitted):
        return 0.0
    # A tempered score is only half its ratio, so it moves half as far.
    classifier = fitted.scorer.sequence.classifier
    return refitting(fitted.metadata) / (2 if classifier and classifier.mixture.knots else 1)


def for_ageing(earlier: GroupedNull, scores: np.ndarray, groups: np.ndarray, users: np.ndarray) -> float:
    """The least by which the earlier held-out scores must be raised for the LEVELS to hold on the later ones.

    Age shows in many users, so the one with the most flags counts as no more than the next.
    """

    def n_flags(is_flagged: np.ndarray) -> int:
        counts = np.sort(np.bincount(users, is_flagged))
        return int(counts.sum() - (counts[-1] - counts[-2] if len(np.unique(users)) >= FEWEST_USERS else 0))

    def holds(allowance: float) -> bool:
        p_values = earlier.p_values(scores - allowance, groups)
        return all(n_flags(p_values <= level) <= level * len(scores) for level in LEVELS)

    return float(CHOICES[bisect.bisect_left(CHOICES[:-1], True, key=holds)])
