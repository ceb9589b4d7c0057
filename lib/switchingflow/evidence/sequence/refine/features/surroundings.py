"""The main signals, averaged over the events on each side."""

from __future__ import annotations

from switchingflow.evidence.sequence.refine.features.base import FeatureGroup, feature_group, names_around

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
RADII = (3, 12, 48)  # events: a phrase, a short run and a long one
NAMES = names_around(CORE, RADII)


def _declare(*signals: str) -> FeatureGroup:
    return feature_group(*names_around(signals, RADII))(lambda batch: batch.around(signals, RADII))


# The similarities have groups of their own, so that a classifier which does without them need not compute them.
of_audience, of_walk = _declare("audience_history"), _declare("walk_near_mean")
_declare(*(signal for signal in CORE if not signal.startswith(("audience", "walk"))))
