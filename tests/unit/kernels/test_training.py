import numpy as np
import pytest

from switchingflow.kernels import training


def test_a_batch_is_gathered_centred_and_scaled():
    random = np.random.default_rng(0)
    halves = (random.normal(size=(50, 16)) * 10.0 ** random.integers(-6, 4, (50, 16))).astype(np.float16)
    (rows, starts), (mean, scale) = random.integers(50, size=(2, 30)), random.random((2, 16), np.float32)
    dropout, out = random.integers(2, size=66).astype(np.float32), np.empty((30, 16), np.float32)
    training.batch(halves.view(np.uint16), rows, mean, scale, dropout, starts, out)
    expected = (halves[rows] - mean) * scale * dropout[starts[:, None] + np.arange(16)]
    assert out == pytest.approx(expected, rel=1e-6, abs=7e-5)


def test_adam_follows_its_formula():
    values, gradient, first, second = np.random.default_rng(0).random((4, 40), np.float32)
    mean, square = 0.9 * first + 0.1 * gradient, 0.99 * second + 0.01 * gradient**2
    expected = values * (1 - 0.01 * 0.4) - 0.01 * mean / np.sqrt(square / (1 - 0.99**7))
    training.adam(values, gradient, first, second, 0.01, 0.4, 7)
    assert np.array([values, first, second]) == pytest.approx(np.array([expected, mean, square]), abs=1e-6)
