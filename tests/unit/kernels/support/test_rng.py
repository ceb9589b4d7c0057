import numpy as np
import pytest
import scipy.stats

from switchingflow.kernels.support import rng


@pytest.mark.parametrize("shape", [0.01, 0.7, 12.0])
def test_keyed_gamma_draws(shape):
    draws = [
        rng.log_gamma_draw(shape, stream)
        for stream in np.random.default_rng(3).integers(2**63, size=5000).astype(np.uint64)
    ]
    assert scipy.stats.kstest(draws, scipy.stats.loggamma(shape).cdf).pvalue > 0.001
