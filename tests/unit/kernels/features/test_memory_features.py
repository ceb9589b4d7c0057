import numpy as np
import pytest

import naive
from arrays_of import timelines_of
from switchingflow.data.sequences import CONTEXT, MEMORY
from switchingflow.kernels.features import memory_features


@pytest.mark.parametrize("seed", range(4))
def test_memory_counts_match_the_reference(seed):
    ids = np.random.default_rng(seed).integers(-4, 4, 45).tolist()
    timelines = timelines_of([[9, 9], ids])
    timelines.roles[: 2 + 2 * seed], timelines.roles[2 : 2 + seed] = CONTEXT, MEMORY
    found = memory_features.memory_counts(timelines.offsets, timelines.ids, timelines.roles)
    assert [dict(zip(memory_features.NAMES, row)) for row in found] == [
        naive.memory_counts(ids, t, seed, 2 * seed) for t in range(2 * seed, 45)
    ]
