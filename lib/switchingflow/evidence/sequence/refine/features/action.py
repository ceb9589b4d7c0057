"""The action itself, and what the null model makes of it."""

from __future__ import annotations

import numpy as np

from switchingflow.evidence.sequence.refine.associations import N_IDENTIFIED
from switchingflow.evidence.sequence.refine.features.base import Batch, feature_group


@feature_group("surprise", "log_popularity", "pooled")
def basics(batch: Batch) -> np.ndarray:
    return np.column_stack([np.clip(batch.surprise, -12, 12).astype(np.float32), np.log(batch.chance), batch.is_pooled])


@feature_group(*(f"is_action_{number}" for number in range(N_IDENTIFIED)), standalone=True)
def identity(batch: Batch) -> np.ndarray:
    return batch.symbols[batch.targets][:, None] == np.arange(N_IDENTIFIED)
