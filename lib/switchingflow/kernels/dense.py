"""A network layer in which a row's rounding does not depend on its place in the batch, as it does in BLAS."""

import numpy as np
from llvmlite import binding

from switchingflow.kernels.support import simd
from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.simd import WIDE, maximum, store

# A vector must be one register, or the sums spill to memory at half the speed. The result is the same for any width.
VECTOR, load, splat = (
    (WIDE, simd.load_wide, simd.splat_wide)
    if binding.get_host_cpu_features().get("avx512f")
    else (simd.LANES, simd.load, simd.splat)
)
STRIP = 2 * VECTOR
ROWS = 6  # twelve sums, two weights and an input fill AVX2's sixteen registers
NO_BIAS = np.empty(0, np.float32)


@inline
def _store_strip(out: np.ndarray, at: int, strip: tuple, floor: float) -> None:
    store(out, at, maximum(splat(floor), strip[0]))
    store(out, at + VECTOR, maximum(splat(floor), strip[1]))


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
    """As wide as whole strips. ROWS rows go at once, so that each load of the weights serves them all."""
    n_inputs, n_strips, last = len(weights), -(-weights.shape[1] // STRIP), len(inputs) - 1
    strips, width = _in_strips(weights, bias, n_strips), n_strips * STRIP
    out = np.empty((len(inputs), width), np.float32)
    for first in range(0, len(inputs), ROWS):
        a, b, c = first, min(first + 1, last), min(first + 2, last)
        d, e, f = min(first + 3, last), min(first + 4, last), min(first + 5, last)
        for strip in range(0, width, STRIP):
            start = strip * (n_inputs + 1)
            a0 = b0 = c0 = d0 = e0 = f0 = load(strips, start + n_inputs * STRIP)
            a1 = b1 = c1 = d1 = e1 = f1 = load(strips, start + n_inputs * STRIP + VECTOR)
            for i in range(n_inputs):
                w0, w1 = load(strips, start + i * STRIP), load(strips, start + i * STRIP + VECTOR)
                x = splat(inputs[np.uint64(a), i])
                a0, a1, x = a0 + x * w0, a1 + x * w1, splat(inputs[np.uint64(b), i])
                b0, b1, x = b0 + x * w0, b1 + x * w1, splat(inputs[np.uint64(c), i])
                c0, c1, x = c0 + x * w0, c1 + x * w1, splat(inputs[np.uint64(d), i])
                d0, d1, x = d0 + x * w0, d1 + x * w1, splat(inputs[np.uint64(e), i])
                e0, e1, x = e0 + x * w0, e1 + x * w1, splat(inputs[np.uint64(f), i])
                f0, f1 = f0 + x * w0, f1 + x * w1
            _store_strip(out, a * width + strip, (a0, a1), floor)
            _store_strip(out, b * width + strip, (b0, b1), floor)
            _store_strip(out, c * width + strip, (c0, c1), floor)
            _store_strip(out, d * width + strip, (d0, d1), floor)
            _store_strip(out, e * width + strip, (e0, e1), floor)
            _store_strip(out, f * width + strip, (f0, f1), floor)
    return out


def layer(inputs: np.ndarray, weights: np.ndarray, bias: np.ndarray = NO_BIAS, floor: float = -np.inf) -> np.ndarray:
    """max(inputs @ weights + bias, floor) in float32."""
    padded = padded_layer(inputs, np.ascontiguousarray(weights), bias, floor)
    return np.ascontiguousarray(padded[:, : weights.shape[1]])
