"""A network layer in which a row's rounding does not depend on its place in the batch, as it does in BLAS.

At a network's narrow widths it is also up to twice as fast.
"""

import numpy as np

from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.simd import WIDE, in_strips, load_wide, maximum, splat_wide, store

STRIP, ROWS = 2 * WIDE, 4


@inline
def _store_strip(out: np.ndarray, at: int, strip: tuple, floor: float) -> None:
    store(out, at, maximum(splat_wide(floor), strip[0]))
    store(out, at + WIDE, maximum(splat_wide(floor), strip[1]))


@kernel
def layer_in_strips(inputs: np.ndarray, weights: np.ndarray, bias: np.ndarray, floor: float) -> np.ndarray:
    """Four rows go at once, so that each load of the weights serves them all."""
    (n_strips, n_inputs, _), last = weights.shape, len(inputs) - 1
    width = n_strips * STRIP
    out = np.empty((len(inputs), width), np.float32)
    for first in range(0, len(inputs), ROWS):
        a, b, c, d = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        for strip in range(0, width, STRIP):
            a0 = b0 = c0 = d0 = load_wide(bias, strip)
            a1 = b1 = c1 = d1 = load_wide(bias, strip + WIDE)
            for i in range(n_inputs):
                at = strip * n_inputs + i * STRIP
                w0, w1 = load_wide(weights, at), load_wide(weights, at + WIDE)
                x = splat_wide(inputs[np.uint64(a), i])
                a0, a1, x = a0 + x * w0, a1 + x * w1, splat_wide(inputs[np.uint64(b), i])
                b0, b1, x = b0 + x * w0, b1 + x * w1, splat_wide(inputs[np.uint64(c), i])
                c0, c1, x = c0 + x * w0, c1 + x * w1, splat_wide(inputs[np.uint64(d), i])
                d0, d1 = d0 + x * w0, d1 + x * w1
            _store_strip(out, a * width + strip, (a0, a1), floor)
            _store_strip(out, b * width + strip, (b0, b1), floor)
            _store_strip(out, c * width + strip, (c0, c1), floor)
            _store_strip(out, d * width + strip, (d0, d1), floor)
    return out


def layer(
    inputs: np.ndarray, weights: np.ndarray, bias: np.ndarray | None = None, floor: float = -np.inf
) -> np.ndarray:
    """max(inputs @ weights + bias, floor) in float32."""
    width = weights.shape[1]
    padded = np.zeros(width + STRIP, np.float32)
    padded[:width] = 0 if bias is None else bias
    return np.ascontiguousarray(layer_in_strips(inputs, in_strips(weights, STRIP), padded, floor)[:, :width])
