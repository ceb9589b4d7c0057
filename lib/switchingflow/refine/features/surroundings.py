"""The main signals, averaged over the events on each side."""

from __future__ import annotations

import numpy as np

from switchingflow.refine.features.base import Batch, feature_group, names_around

CORE = (
    "surprise",
    "own_lift",
    "history_lift",
    "lift_beyond_128",
    "any_own_beyond_32",
    "audience_history",
    "walk_near_mean",
    "log_popularity",
)
RADII = (3, 12, 48)


@feature_group(*names_around(CORE, RADII))
def surroundings(batch: Batch) -> np.ndarray:
    return batch.around(CORE, RADII)
