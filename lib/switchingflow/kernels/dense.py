"""A network layer in which a row's rounding does not depend on its place in the batch, as it does in BLAS.

At a network's narrow widths it is also up to twice as fast.
"""

import numpy as np

from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.simd import WIDE, load_wide, maximum, splat_wide, store

STRIP, ROWS = 2 * WIDE, 4
NO_BIAS = np.empty(0, np.float32)


@inline
def _store_strip(out: np.ndarray, at: int, strip: tuple, floor: float) -> None:
    store(out, at, maximum(splat_wide(floor), strip[0]))
    store(out, at + WIDE, maximum(splat_wide(floor), strip[1]))


@inline
def _in_strips(weights: np.ndarray, bias: np.ndarray, n_strips: int) -> np.ndarray:
    """Flat [strip, inputs and then the bias, output in the strip], from the start of a cache line."""
    n_inputs, n_outputs = weights.shape
    spare = np.zeros(n_strips * (n_inputs + 1) * STRIP + WIDE, np.float32)
    out = spare[-np.int64(spare.ctypes.data) // 4 % WIDE :]
    for strip in range(0, n_outputs, STRIP):
        for i in range(n_inputs + 1):
            row, at = weights[i] if i < n_inputs else bias, strip * (n_inputs + 1) + i * STRIP
            for j in range(min(STRIP, len(row) - strip)):
                out[np.uint64(at + j)] = row[np.uint64(strip + j)]
    return out


@kernel
def padded_layer(inputs: np.ndarray, weights: np.ndarray, bias: np.ndarray, floor: float) -> np.ndarray:
    """As wide as whole strips. Four rows go at once, so that each load of the weights serves them all."""
    n_inputs, n_strips, last = len(weights), -(-weights.shape[1] // STRIP), len(inputs) - 1
    strips, width = _in_strips(weights, bias, n_strips), n_strips * STRIP
    out = np.empty((len(inputs), width), np.float32)
    for first in range(0, len(inputs), ROWS):
        a, b, c, d = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        for strip in range(0, width, STRIP):
            start = strip * (n_inputs + 1)
            a0 = b0 = c0 = d0 = load_wide(strips, start + n_inputs * STRIP)
            a1 = b1 = c1 = d1 = load_wide(strips, start + n_inputs * STRIP + WIDE)
            for i in range(n_inputs):
                w0, w1 = load_wide(strips, start + i * STRIP), load_wide(strips, start + i * STRIP + WIDE)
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


def layer(inputs: np.ndarray, weights: np.ndarray, bias: np.ndarray = NO_BIAS, floor: float = -np.inf) -> np.ndarray:
    """max(inputs @ weights + bias, floor) in float32."""
    padded = padded_layer(inputs, np.ascontiguousarray(weights), bias, floor)
    return np.ascontiguousarray(padded[:, : weights.shape[1]])
