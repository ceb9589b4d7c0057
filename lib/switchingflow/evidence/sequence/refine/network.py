"""A small ReLU classifier in NumPy, so that the main job needs no torch and the weights are plain arrays."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from switchingflow.kernels import dense, training

HIDDEN = (64, 32)  # whole strips of the dense kernel; the first layer is most of the cost
BATCH = 256  # rows whose inputs stay in the processor's cache
EPOCHS = 3  # a fourth gains no more than another seed would
FEWEST_STEPS = 300  # a small log gets more epochs, or the weights would hardly leave their start
LEARNING_RATE = 4e-3  # high, since there are only a few thousand steps
WEIGHT_DECAY = 0.4  # strong: the same real events come in every round, and must not be learned by heart
DROPOUT = 0.2  # of the inputs, so that no one feature is relied on
LEAST_SPREAD = 0.03  # keeps a feature that hardly varies from being magnified into noise
SCALING_ROWS = 10_000  # give each feature's mean and spread to about 1%
# For each example of a class, at most so many are taken to be hidden among the real events. A class with a handful of
# examples would else be one with the real events, and every ratio against those would be noise.
MOST_HIDDEN = 2.0
N_MASKS = 4096  # of dropout, as overlapping stretches of one row, which stays in the processor's cache

Layers = list[np.ndarray]  # weights and biases in turn


def _activations(layers: Layers, inputs: np.ndarray) -> list[np.ndarray]:
    values = [inputs]
    for i in range(0, len(layers), 2):
        values.append(dense.layer(values[-1], layers[i], layers[i + 1], 0.0 if i + 2 < len(layers) else -np.inf))
    return values


def logits(layers: Layers, inputs: np.ndarray) -> np.ndarray:
    """A row's result is the same in any batch, to the last bit."""
    return _activations(layers, np.ascontiguousarray(inputs, np.float32))[-1]


def gradients(layers: Layers, inputs: np.ndarray, classes: np.ndarray, readings: np.ndarray) -> Layers:
    """Of the mean of -log(the sum over k of readings[class, k] P(k)); for an identity matrix, the cross-entropy."""
    values = _activations(layers, inputs)
    error = training.errors(values[-1], readings, classes)
    found: Layers = []
    for i in range(len(layers) - 2, -1, -2):
        found = [dense.layer(values[i // 2].T, error), training.column_sums(error), *found]
        if i:
            error = training.through_relu(dense.layer(error, layers[i].T), values[i // 2])
    return found


def train(
    inputs: np.ndarray, classes: np.ndarray, used: np.ndarray, n_classes: int, seed: int, contamination: np.ndarray
) -> Layers:
    """AdamW with input dropout and a learning rate that falls to zero. The result takes inputs as they are.

    `inputs` is float16, as wide as a multiple of eight, and `used` lists the rows to learn from.
    This is positive-unlabelled learning: class 0 is taken to hold examples of class k + 1, at the share
    contamination[k]. The difference of two outputs is the log likelihood ratio of their classes, without those.
    """
    sizes, readings = np.bincount(classes[used], minlength=n_classes) + 1, np.eye(n_classes, dtype=np.float32)
    contamination = np.minimum(contamination, MOST_HIDDEN * sizes[1:] / sizes[0])
    # Of all the examples of a class, the share that is hidden in class 0.
    hidden = contamination * sizes[0] / (contamination * sizes[0] + sizes[1:])
    readings[0, 1:], readings[1:, 1:] = hidden, np.diag(1 - hidden)
    random = np.random.default_rng(seed)
    some = inputs[used[:: len(used) // SCALING_ROWS + 1]].astype(np.float32)
    mean, spread = some.mean(axis=0), some.std(axis=0) + np.float32(LEAST_SPREAD)
    layers = []
    for n_in, n_out in pairwise((inputs.shape[1], *HIDDEN, n_classes)):
        layers += [random.standard_normal((n_in, n_out), np.float32) * 0.5 / n_in**0.5, np.zeros(n_out, np.float32)]
    means, squares = [np.zeros_like(layer) for layer in layers], [np.zeros_like(layer) for layer in layers]
    dropout = ((random.random(N_MASKS + inputs.shape[1]) > DROPOUT) / (1 - DROPOUT)).astype(np.float32)
    n_steps, batch = max(EPOCHS * len(used) // BATCH, FEWEST_STEPS), np.empty((BATCH, inputs.shape[1]), np.float32)
    order = np.concatenate([random.permutation(used) for _ in range(n_steps * BATCH // len(used) + 1)])
    for step, masks in enumerate(random.integers(N_MASKS, size=(n_steps, BATCH), dtype=np.int32), 1):
        rows = order[(step - 1) * BATCH : step * BATCH]
        rate = LEARNING_RATE * (1 - step / n_steps)
        training.batch(inputs.view(np.uint16), rows, mean, 1 / spread, dropout, masks, batch)
        for layer, *moving in zip(layers, gradients(layers, batch, classes[rows], readings), means, squares):
            training.adam(
                layer.ravel(), *(each.ravel() for each in moving), rate, WEIGHT_DECAY * (layer.ndim - 1), step
            )
    layers[0] /= spread[:, None]
    layers[1] -= mean @ layers[0]
    layers[-1] -= np.log(np.append(sizes[0] * (1 - contamination.sum()), sizes[1:] / (1 - hidden)), dtype=np.float32)
    return layers
