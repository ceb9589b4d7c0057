"""The main signals, averaged over the events on each side."""

from __future__ import annotations

import numpy as np

from switchingflow.data.sequences import offsets_of
from switchingflow.kernels.features import smoothing
from switchingflow.refine.features.base import Batch, feature_group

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
RADII = np.array([3, 12, 48])


@feature_group(*(f"{name}_{radius}_{side}" for radius in (1, *RADII) for side in ("before", "after") for name in CORE))
def surroundings(batch: Batch) -> np.ndarray:
    t = batch.timelines
    return smoothing.surroundings(batch.matrix(CORE), offsets_of(t.count(t.is_target)), RADII)
