import itertools

import numpy as np
import pytest

from switchingflow.evidence.sequence.refine import network
from switchingflow.kernels import training


def test_network_logits_match_numpy_and_do_not_depend_on_the_batch():
    random = np.random.default_rng(0)
    shapes = [shape for a, b in itertools.pairwise((37, 64, 32, 4)) for shape in ((a, b), b)]
    w, inputs = [random.standard_normal(shape, np.float32) for shape in shapes], random.normal(size=(101, 37))
    found = network.logits(w, inputs)
    assert found == pytest.approx(((inputs @ w[0] + w[1]).clip(0) @ w[2] + w[3]).clip(0) @ w[4] + w[5], abs=1e-3)
    assert all((network.logits(w, inputs[start:]) == found[start:]).all() for start in (1, 6, 100))


@pytest.mark.parametrize("contamination", [0, 0.3])
def test_network_gradients_match_torch(contamination):
    import torch

    random = np.random.default_rng(0)
    layers = [random.normal(size=shape) for a, b in itertools.pairwise((5, 7, 6, 3)) for shape in ((a, b), b)]
    inputs, classes = random.normal(size=(11, 5)), random.integers(3, size=11)
    w = [torch.tensor(layer, requires_grad=True) for layer in layers]
    logits = ((torch.tensor(inputs) @ w[0] + w[1]).relu() @ w[2] + w[3]).relu() @ w[4] + w[5]
    readings = np.array([[1, contamination, contamination], [0, 1, 0], [0, 0, 1]], float)
    (-(logits.softmax(1) * torch.tensor(readings[classes])).sum(1).log()).mean().backward()
    single = [each.astype(np.float32) for each in (*layers, inputs, readings)]
    for found, expected in zip(network.gradients(single[:-2], single[-2], classes, single[-1]), w):
        assert found == pytest.approx(expected.grad.numpy(), rel=1e-4, abs=1e-5)


def test_halves_round_as_numpy_does():
    random = np.random.default_rng(0)
    every = np.arange(0x7C00, dtype=np.uint16).view(np.float16).astype(np.float32)
    values = np.concatenate([every, (every[1:] + every[:-1]) / 2, np.exp(random.uniform(-25, 11, 10**5))], dtype="f")
    values = np.append(values, -values)
    assert np.array_equal(training.halves(values), values.astype(np.float16).view(np.uint16))


def test_allowing_for_contamination_recovers_the_ratio_against_clean_events(monkeypatch):
    """One input is set in 80% of the outliers and 10% of the normal events, and a fifth of class 0 are outliers."""
    monkeypatch.setattr(network, "DROPOUT", 0)
    random, classes = np.random.default_rng(0), (np.arange(200_000) % 4 == 0).astype(np.int64)
    is_outlier, inputs = (classes == 1) | (random.random(len(classes)) < 0.2), np.zeros((len(classes), 8), np.float16)
    inputs[:, 0] = random.random(len(classes)) < np.where(is_outlier, 0.8, 0.1)
    layers = network.train(inputs, classes, np.arange(len(classes)), 2, 0, np.array([0.2]))
    ratios = np.diff(network.logits(layers, np.outer([1, 0], np.eye(8)[0]))).ravel()
    assert ratios == pytest.approx(np.log([0.8 / 0.1, 0.2 / 0.9]), abs=0.15)
