"""Interpolated Kneser-Ney. An n-gram is a number in base actions + 1, whose last digit is the newest action.

The extra digit pads the start of a sequence. Table keys are gram * 8 + the length of its context.
"""

import math
from typing import NamedTuple

import numpy as np

from switchingflow.kernels.support.hashing import find
from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.rng import pick_cumulative, stream_of, uniform

LEVELS = 8


class Grams(NamedTuple):
    keys: np.ndarray  # grouped by context
    slots: np.ndarray
    shares: np.ndarray  # discounted count over the context's total
    context_keys: np.ndarray
    context_slots: np.ndarray
    context_starts: np.ndarray  # the first of each context's grams, and the end
    backoffs: np.ndarray
    unigrams: np.ndarray
    order: int


@inline
def _probability(grams: Grams, window: np.ndarray, at: int) -> float:
    """P(window[at] | the `order` actions before it)."""
    base, action = len(grams.unigrams) + 1, window[at]
    probability, context, place = grams.unigrams[action], 0, 1
    for level in range(1, grams.order + 1):
        context, place = context + place * window[at - level], place * base
        known = find(grams.context_slots, grams.context_keys, context * LEVELS + level)
        if known < 0:
            break
        seen = find(grams.slots, grams.keys, (context * base + action) * LEVELS + level)
        probability = probability * grams.backoffs[known] + (grams.shares[seen] if seen >= 0 else 0.0)
    return probability


@kernel
def replacements(
    grams: Grams, actions: np.ndarray, targets: np.ndarray, starts: np.ndarray, ends: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """The log-probability of each candidate and of the following events whose context it is in."""
    out, order = np.empty(candidates.shape), grams.order
    window = np.empty(2 * order + 1, np.int64)
    for i, t in enumerate(targets):
        length = order + min(order + 1, ends[i] - t)
        for k in range(length):
            window[k] = actions[t - order + k] if t - order + k >= starts[i] else len(grams.unigrams)
        for j in range(candidates.shape[1]):
            window[order], product = candidates[i, j], 1.0
            for at in range(order, length):
                product *= _probability(grams, window, at)
            out[i, j] = math.log(product)
    return out


@kernel
def simulate(grams: Grams, keys: np.ndarray, offsets: np.ndarray, salted: np.uint64) -> np.ndarray:
    out, base, cumulative = np.empty(offsets[-1], np.int32), len(grams.unigrams) + 1, np.cumsum(grams.unigrams)
    for user in range(len(keys)):
        stream, context = stream_of(keys[user], salted), base**grams.order - 1
        for i in range(offsets[user + 1] - offsets[user]):
            action = -1
            for level in range(grams.order, 0, -1):
                known = find(grams.context_slots, grams.context_keys, context % base**level * LEVELS + level)
                if known >= 0 and action < 0:
                    remaining = uniform(stream, LEVELS * i + level)
                    for gram in range(grams.context_starts[known], grams.context_starts[known + 1]):
                        remaining -= grams.shares[gram]
                        if remaining < 0:
                            action = grams.keys[gram] // LEVELS % base
                            break
            if action < 0:
                action = pick_cumulative(cumulative, uniform(stream, LEVELS * i))
            out[offsets[user] + i], context = action, (context * base + action) % base**grams.order
    return out
