"""A network layer in which a row's rounding does not depend on its place in the batch, as it does in BLAS."""

import numpy as np

from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.simd import LANES, load, maximum, splat, store

STRIP = 4 * LANES


@inline
def _store_strip(out: np.ndarray, at: int, strip: tuple, floor: float) -> None:
    for i in range(4):
        store(out, at + i * LANES, maximum(splat(floor), strip[i]))


@kernel
def layer(inputs: np.ndarray, weights: np.ndarray, bias: np.ndarray, floor: float) -> np.ndarray:
    """max(inputs @ weights + bias, floor) in float32; the outputs must be a multiple of STRIP.

    Two rows go at once, so that each load of the weights serves both.
    """
    n_inputs, width = weights.shape
    out = np.empty((len(inputs), width), np.float32)
    for first in range(0, len(inputs), 2):
        second = min(first + 1, len(inputs) - 1)
        for strip in range(0, width, STRIP):
            a0 = b0 = load(bias, strip)
            a1 = b1 = load(bias, strip + 8)
            a2 = b2 = load(bias, strip + 16)
            a3 = b3 = load(bias, strip + 24)
            for i in range(n_inputs):
                a, b, at = splat(inputs[first, i]), splat(inputs[second, i]), i * width + strip
                w0, w1, w2, w3 = (
                    load(weights, at),
                    load(weights, at + 8),
                    load(weights, at + 16),
                    load(weights, at + 24),
                )
                a0, a1, a2, a3 = a0 + a * w0, a1 + a * w1, a2 + a * w2, a3 + a * w3
                b0, b1, b2, b3 = b0 + b * w0, b1 + b * w1, b2 + b * w2, b3 + b * w3
            _store_strip(out, first * width + strip, (a0, a1, a2, a3), floor)
            _store_strip(out, second * width + strip, (b0, b1, b2, b3), floor)
    return out
