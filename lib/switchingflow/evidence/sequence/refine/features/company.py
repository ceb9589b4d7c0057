"""How the action goes with those around it, in other users' events."""

from __future__ import annotations

import numpy as np

from switchingflow.evidence.sequence.refine import phrases, vectors
from switchingflow.evidence.sequence.refine.associations import folds_of
from switchingflow.evidence.sequence.refine.features.base import Batch, FeatureGroup, feature_group
from switchingflow.kernels.features import pair_features

SPACES = ("audience", "walk", "step", "source")


@feature_group(*(f"pair_{name}" for name in pair_features.PAIR_NAMES), standalone=True)
def pairs(batch: Batch) -> np.ndarray:
    t = batch.sampled
    found = pair_features.pair_features(batch.associations.pairs, t.offsets, t.actions, t.history_index, t.roles)
    for column in (pair_features.PAIR.action_count, pair_features.PAIR.action_repeats):
        found[batch.is_identified, column] = 0
    return found


def _in_views(batch: Batch) -> tuple[np.ndarray, ...]:
    t = batch.sampled
    return np.minimum(folds_of(t, batch.seed), len(batch.associations.audiences) - 1), t.offsets, t.actions, t.roles


def _similarity(number: int, space: str) -> FeatureGroup:
    # Neighbours read the first two, so those are wanted of every target anyway.
    @feature_group(*(f"{space}_{name}" for name in pair_features.SIMILARITY_NAMES), standalone=number >= 2)
    def compute(batch: Batch) -> np.ndarray:
        if not batch.associations.has_vectors:
            return np.zeros((len(batch.targets), len(compute.names)), np.float32)
        return pair_features.similarities(*batch.associations.spaces[number], *batch.once(_in_views))

    return compute


similarities = [_similarity(number, space) for number, space in enumerate(SPACES)]


@feature_group(*(f"{trait}_{gap}" for gap in pair_features.GAP_NAMES for trait in vectors.TRAITS), standalone=True)
def traits(batch: Batch) -> np.ndarray:
    if not batch.associations.has_vectors:
        return np.zeros((len(batch.targets), len(traits.names)), np.float32)
    return pair_features.trait_gaps(batch.associations.traits, *batch.once(_in_views))


@feature_group(*phrases.NAMES, standalone=True)
def in_phrases(batch: Batch) -> np.ndarray:
    return np.hstack(
        [phrases.phrase_features(table, batch.sampled, batch.symbols) for table in batch.associations.phrases]
    )
