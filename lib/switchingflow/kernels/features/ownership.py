"""Whether a stretch of events is its user's own: evidence from a chosen part of their memory, and a chain over it."""

import math

import numpy as np

from switchingflow.kernels.features.memory_features import occurrences
from switchingflow.kernels.support.jit import inline, kernel, positions

RECALL_NAMES = ("own", "others", "cosine", "since_last")
RECALL = positions(RECALL_NAMES)


@inline
def _add(profile: np.ndarray, vectors: np.ndarray, row: int, weight: float) -> None:
    for i in range(len(profile) if weight else 0):
        profile[i] += weight * vectors[np.uint64(row), i]


@kernel
def recall(
    offsets: np.ndarray,
    ids: np.ndarray,
    weights: np.ndarray,
    wanted: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    vectors: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """[events, RECALL_NAMES] for the wanted events, from the user's weighted events outside lows[t]:highs[t].

    Both bounds must not fall as t rises. The cosine is between vectors[rows[t]] and the remembered events' sum.
    """
    out, profile = np.zeros((len(ids), len(RECALL_NAMES)), np.float32), np.zeros(vectors.shape[1])
    for user in range(len(offsets) - 1):
        start, end = offsets[user], offsets[user + 1]
        numbers, starts, _ = occurrences(ids[start:end])
        counts, latest = np.zeros(len(starts)), np.full(len(starts), -(2**30))
        profile[:], total, low, high = 0, 0.0, start, start
        for s in range(start, end):
            counts[numbers[s - start]] += weights[s]
            _add(profile, vectors, rows[s], weights[s])
            total += weights[s]
        for t in range(start, end):
            number = numbers[t - start]
            out[t, RECALL.since_last], latest[number] = min(t - start - latest[number], 2**20), t - start
            if not wanted[t]:
                continue
            while high < min(highs[t], end):
                counts[numbers[high - start]] -= weights[high]
                _add(profile, vectors, rows[high], -weights[high])
                total, high = total - weights[high], high + 1
            while low < lows[t]:
                counts[numbers[low - start]] += weights[low]
                _add(profile, vectors, rows[low], weights[low])
                total, low = total + weights[low], low + 1
            along = own_length = length = 0.0
            for i in range(len(profile)):
                value = np.float64(vectors[rows[t], i])
                along, own_length, length = along + value * profile[i], own_length + value**2, length + profile[i] ** 2
            out[t, RECALL.own], out[t, RECALL.others] = max(counts[number], 0), max(total, 0)
            out[t, RECALL.cosine] = along / math.sqrt(own_length * length + 1)
    return out


@kernel
def recall_classes(
    offsets: np.ndarray,
    classes: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    n_classes: int,
) -> np.ndarray:
    """[targets, classes]: the weights of the user's events outside lows[t]:highs[t]. All three must rise."""
    out, counts, i = np.empty((len(targets), n_classes), np.float32), np.empty(n_classes), 0
    for user in range(len(offsets) - 1):
        start, end = offsets[user], offsets[user + 1]
        counts[:], low, high = 0, start, start
        for s in range(start, end):
            counts[classes[s]] += weights[s]
        while i < len(targets) and targets[i] < end:
            while high < min(highs[targets[i]], end):
                counts[classes[high]] -= weights[high]
                high += 1
            while low < lows[targets[i]]:
                counts[classes[low]] += weights[low]
                low += 1
            for number in range(n_classes):
                out[i, number] = counts[number]
            i += 1
    return out


@kernel
def impostor_log_odds(offsets: np.ndarray, evidence: np.ndarray, enter: np.ndarray, leave: np.ndarray) -> np.ndarray:
    """The posterior of a two-state chain, owner or impostor, given each event's log likelihood ratio for an impostor.

    An impostor arrives at event t with probability enter[t], or goes with leave[t]. The owner is there at first.
    """
    out = np.empty(len(evidence))
    for user in range(len(offsets) - 1):
        odds = 0.0
        for t in range(offsets[user], offsets[user + 1]):
            odds = (enter[t] + odds * (1 - leave[t])) / (1 - enter[t] + odds * leave[t]) * math.exp(evidence[t])
            out[t] = math.log(odds)
        ratio = 1.0
        for t in range(offsets[user + 1] - 1, offsets[user] - 1, -1):
            out[t] += math.log(ratio)
            ratio *= math.exp(evidence[t])
            ratio = (leave[t] + (1 - leave[t]) * ratio) / (1 - enter[t] + enter[t] * ratio)
    return out
