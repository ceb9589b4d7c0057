"""How the action goes with those around it, in other users' events."""

from __future__ import annotations

import numpy as np

from switchingflow.kernels.features import pair_features
from switchingflow.refine import phrases, vectors
from switchingflow.refine.associations import folds_of
from switchingflow.refine.features.base import Batch, feature_group

SPACES = ("audience", "walk", "step", "source")


@feature_group(*(f"pair_{name}" for name in pair_features.PAIR_NAMES))
def pairs(batch: Batch) -> np.ndarray:
    t = batch.sampled
    found = pair_features.pair_features(batch.associations.pairs, t.offsets, t.actions, t.history_index, t.roles)
    for column in (pair_features.PAIR.action_count, pair_features.PAIR.action_repeats):
        found[batch.is_identified, column] = 0
    return found


@feature_group(
    *(f"{space}_{name}" for space in SPACES for name in pair_features.SIMILARITY_NAMES),
    *(f"{trait}_{gap}" for gap in pair_features.GAP_NAMES for trait in vectors.TRAITS),
)
def likeness(batch: Batch) -> np.ndarray:
    t, tables = batch.sampled, batch.associations
    if not tables.has_vectors:
        return np.zeros((len(batch.targets), len(likeness.names)), np.float32)
    around = np.minimum(folds_of(t, batch.seed), len(tables.audiences) - 1), t.offsets, t.actions, t.roles
    similar = [pair_features.similarities(earlier, later, *around) for earlier, later in tables.spaces]
    return np.hstack([*similar, pair_features.trait_gaps(tables.traits, *around)])


@feature_group(*phrases.NAMES)
def in_phrases(batch: Batch) -> np.ndarray:
    return np.hstack(
        [phrases.phrase_features(table, batch.sampled, batch.symbols) for table in batch.associations.phrases]
    )
