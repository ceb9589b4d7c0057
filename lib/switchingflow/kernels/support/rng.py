"""Random numbers as a pure function of (seed, user, step), so that partitions and retries change nothing."""

import math
import zlib

import numpy as np

from switchingflow.kernels.support.jit import inline, inline_kernel, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def salt(seed: int, purpose: str, step: int = 0) -> np.uint64:
    """The part of a stream's key that is the same for all users."""
    return np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), step]).generate_state(1, np.uint64)[0]


@inline
def mix(x: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inline
def stream_of(key: np.uint64, salted: np.uint64) -> np.uint64:
    return mix(mix(key) ^ salted)


@inline
def uniform(stream: np.uint64, index: int) -> float:
    """Number `index` of a stream, in (0, 1)."""
    bits = mix(stream + np.uint64(index + 1) * _GOLDEN) >> np.uint64(12)
    return (np.int64(bits) + 0.5) * 2.0**-52


@inline
def pick(weights: np.ndarray, u: float) -> int:
    """An index drawn in proportion to the weights."""
    remaining = u * weights.sum()
    chosen = 0
    for i in range(len(weights)):
        if weights[i] > 0:
            chosen = i
            remaining -= weights[i]
            if remaining < 0:
                break
    return chosen


@inline
def pick_cumulative(cumulative: np.ndarray, u: float) -> int:
    return min(lower_bound(cumulative, 0, len(cumulative), u * cumulative[-1]), len(cumulative) - 1)


@inline
def lower_bound(ascending: np.ndarray, low: int, high: int, value: float) -> int:
    """The first index in low:high whose element is at least `value`."""
    n = high - low
    while n > 1:  # no branch depends on the data, so several searches can wait for memory at once
        half = n >> 1
        low += half * (ascending[np.uint64(low + half - 1)] < value)
        n -= half
    return low + (ascending[np.uint64(low)] < value) if n > 0 else low


@inline_kernel
def log_gamma_draw(shape: float, stream: np.uint64) -> float:
    """The log of a Gamma(shape) draw (Marsaglia and Tsang); logs because small shapes underflow."""
    d = shape + 1 - 1 / 3
    index = 1
    while True:
        normal = math.sqrt(-2 * math.log(uniform(stream, index))) * math.cos(2 * math.pi * uniform(stream, index + 1))
        v = (1 + normal / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(uniform(stream, index + 2)) < normal**2 / 2 + d - d * v + d * math.log(v):
            return math.log(d * v) + math.log(uniform(stream, 0)) / shape
        index += 3


@kernel
def uniforms(keys: np.ndarray, indices: np.ndarray, salted: np.uint64) -> np.ndarray:
    """For each i, number indices[i] of the stream of keys[i]."""
    out = np.empty(len(keys))
    for i in range(len(keys)):
        out[i] = uniform(stream_of(keys[i], salted), indices[i])
    return out


@kernel
def samples(keys: np.ndarray, indices: np.ndarray, n: int, size: int, salted: np.uint64) -> np.ndarray:
    """For each i, the first `size` of a shuffle of range(n) that depends only on keys[i] and indices[i]."""
    out, deck, swaps = np.empty((len(keys), size), np.int32), np.arange(n), np.empty(size, np.int64)
    for i in range(len(keys)):
        stream = stream_of(keys[i], salted)
        for j in range(size):
            swaps[j] = j + int(uniform(stream, indices[i] * size + j) * (n - j))
            out[i, j], deck[swaps[j]] = deck[swaps[j]], deck[j]
        for j in range(size):
            deck[swaps[j]] = swaps[j]
    return out


def per_key(keys: np.ndarray, salted: np.uint64) -> np.ndarray:
    return uniforms(keys, np.zeros(len(keys), np.int64), salted)
