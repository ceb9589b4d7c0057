import numpy as np
import pytest

from switchingflow.kernels.features import smoothing


def test_surroundings_match_the_reference():
    values = np.random.default_rng(0).normal(size=(12, 2)).astype(np.float32)
    found = smoothing.surroundings(values, np.array([0, 3, 12]), np.array([4]))
    for t, (start, end) in ((0, (0, 3)), (5, (3, 12)), (11, (3, 12))):
        sides = [side for r in (1, 4) for side in (values[max(t - r, start) : t], values[t + 1 : min(t + 1 + r, end)])]
        assert found[t] == pytest.approx(
            np.concatenate([side.sum(axis=0) / (len(side) + 0.5) for side in sides]), abs=1e-5
        )
