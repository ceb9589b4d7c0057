"""The element-wise parts of a network's training step, each in one pass."""

import math

import numpy as np

from switchingflow.kernels.support.jit import kernel
from switchingflow.kernels.support.simd import LANES, load, load_half, prefetch, store

F = np.float32
AHEAD = 3


@kernel
def batch(
    halves: np.ndarray,
    rows: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    dropout: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[i] = (float16 halves[rows[i]] - mean) * scale * dropout[starts[i]:], for a width of whole LANES."""
    width = halves.shape[1]
    for i in range(len(rows)):
        upcoming = rows[min(i + AHEAD, len(rows) - 1)] * width
        for lane in range(0, width, LANES):
            prefetch(halves, upcoming + lane)
            scaled = (load_half(halves, rows[i] * width + lane) - load(mean, lane)) * load(scale, lane)
            store(out, i * width + lane, scaled * load(dropout, starts[i] + lane))


@kernel
def adam(
    values: np.ndarray,
    gradient: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    rate: float,
    decay: float,
    step: int,
) -> None:
    """One step of AdamW, on flat arrays."""
    kept, size, correction = F(1 - rate * decay), F(rate), F(1 / (1 - 0.99**step))
    for i in range(len(values)):
        slope = gradient[i] + F(1e-12)  # keeps dead units' moments out of the slow subnormal range
        first[i] += F(0.1) * (slope - first[i])
        second[i] += F(0.01) * (slope * slope - second[i])
        values[i] = values[i] * kept - size * first[i] / (F(math.sqrt(second[i] * correction)) + F(1e-8))


@kernel
def errors(logits: np.ndarray, readings: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The gradient by the logits of the mean of -log(the sum over k of readings[class, k] P(k))."""
    out = np.empty_like(logits)
    for i in range(len(logits)):
        top, total, meant = logits[i].max(), 0.0, 0.0
        for k in range(logits.shape[1]):
            out[i, k] = math.exp(max(logits[i, k] - top, F(-60)))
            total, meant = total + out[i, k], meant + out[i, k] * readings[classes[i], k]
        for k in range(logits.shape[1]):
            out[i, k] *= (1 / total - readings[classes[i], k] / meant) / len(logits)
    return out


@kernel
def column_sums(values: np.ndarray) -> np.ndarray:
    out = np.zeros(values.shape[1], values.dtype)
    for i in range(len(values)):
        for j in range(values.shape[1]):
            out[j] += values[i, j]
    return out


@kernel
def through_relu(error: np.ndarray, activations: np.ndarray) -> np.ndarray:
    """Zeroes the error, in place, where a unit was off."""
    for i in range(len(error)):
        for j in range(error.shape[1]):
            error[i, j] = error[i, j] if activations[i, j] > 0 else 0
    return error


@kernel
def halves(values: np.ndarray) -> np.ndarray:
    """The bits of flat, finite float32 values as float16, which NumPy converts one by one."""
    out = np.empty(len(values), np.uint16)
    for i in range(len(values)):
        size = min(abs(values[i]), F(65504))
        bits = F(size).view(np.uint32)
        normal = (bits - (112 << 23) + 0xFFF + ((bits >> 13) & 1)) >> 13  # a new exponent, and a tie goes to even
        tiny = F(size + F(0.5)).view(np.uint32) & 0x7FF  # the sum rounds to units of 2**-24
        out[i] = (tiny if size < F(2.0**-14) else normal) | ((F(values[i]).view(np.uint32) >> 16) & 0x8000)
    return out
