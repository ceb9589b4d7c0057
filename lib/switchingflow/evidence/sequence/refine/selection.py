"""Which features are worth computing on this log, by backward elimination with a small pilot network.

Features cost most of a job, and on any one log many say nothing, or only what the others say.
"""

from __future__ import annotations

import numpy as np

from switchingflow.evidence.sequence.refine import network
from switchingflow.evidence.sequence.refine.features import OPTIONAL
from switchingflow.stats.metrics import auc

MOST_JUDGED = 24_000  # examples: about a thousand of each kind
FEWEST_OF_KIND = 100  # with fewer planted events, what a feature does for a kind cannot be measured
RELATIVE_LOSS = 0.05  # a kind's misses (1 - AUC) may grow by this share, about what another seed changes
SWAP_LOSS = 0.0003  # those of swaps by at most this much, since their ratio is most of an ordinary event's score
LEAST_MISSES = 0.0001  # so that a kind which is never missed, such as a new action, does not keep everything
RIDGE = 0.01  # of a standardised feature's variance; many features are near copies of each other


def _misses(logits: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """For each planted class: the chance that a real event has a higher ratio than one of the class."""
    found = []
    for number in range(1, logits.shape[1]):
        rows = (classes == 0) | (classes == number)
        found.append(1 - auc(classes[rows] == number, logits[rows, number] - logits[rows, 0]))
    return np.array(found)


def _allowed(misses: np.ndarray) -> np.ndarray:
    """The first class is the swaps."""
    allowed = misses * (1 + RELATIVE_LOSS) + LEAST_MISSES
    allowed[0] = min(allowed[0], misses[0] + SWAP_LOSS)
    return allowed


def useful(pilot: network.Layers, inputs: np.ndarray, classes: np.ndarray, names: list[str]) -> list[str]:
    """The names without the optional families that the pilot can do without, on examples that it did not train on.

    A family is replaced by its linear prediction from the features that are left. That is nearly what a network
    would make of them if it were trained again, and costs far less.
    """
    stride = len(inputs) // MOST_JUDGED + 1
    inputs, classes = inputs[::stride].astype(np.float32), classes[::stride]
    measurable = np.bincount(classes, minlength=len(pilot[-1]))[1:] >= FEWEST_OF_KIND
    if not measurable[:1].any():
        return names
    allowed = _allowed(_misses(network.logits(pilot, inputs), classes))

    mean, spread = inputs.mean(axis=0), inputs.std(axis=0) + np.float32(network.LEAST_SPREAD)
    inputs = (inputs - mean) / spread
    weights, bias = pilot[0] * spread[:, None], pilot[1] + mean @ pilot[0]
    covariance = (inputs.T @ inputs).astype(np.float64) / len(inputs)
    kept = np.ones(len(names), bool)
    for family in OPTIONAL:
        left = kept & ~np.isin(names, family)
        if left.sum() == kept.sum():
            continue
        system = covariance[np.ix_(left, left)] + RIDGE * np.eye(left.sum())
        folded = np.zeros_like(weights)
        folded[left] = weights[left] + np.linalg.solve(system, covariance[np.ix_(left, ~left)] @ weights[~left])
        misses = _misses(network.logits([folded, bias, *pilot[2:]], inputs), classes)
        if (misses <= allowed)[measurable].all():
            # A family that only added noise must not earn room for dropping a useful one.
            kept, allowed = left, np.minimum(allowed, _allowed(misses))
    return [name for name, is_kept in zip(names, kept) if is_kept]
