"""New weights for the kinds of evidence, learned from verdicts, and kept only as far as they win on other users."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special

from switchingflow.storing import stored

PRIOR_SD = 0.3  # of a weight on a log ratio, beside the score's own 1
SHIFT_SD = 3.0  # of the shift of a source
FEWEST_USERS = 4  # with each label
MOST_FOLDS = 10  # each fit then has nine tenths of the users, and is much like the final one
STRENGTHS = (0.25, 0.5, 1.0, 2.0)  # the multiples of the fitted weights that are tried; the prior may be too tight
N_RESAMPLES = 400  # of the users; they place the next share to about 0.015
CONFIDENCE = 0.9  # the gain must hold in this share of them


@stored("names values centres sources lowest highest")
@dataclass(frozen=True)
class Weights:
    """On each class's log ratio, which is added to the sequence's score; for each of the other `sources`, a shift.

    Those are alternatives to the sequence's evidence, and so are joined to it, not added.
    """

    names: list[str]
    values: list[float]
    centres: list[float]  # of the log ratios among the verdicts, so that the flags' scores stay where they were
    sources: list[str]  # the last of the names
    lowest: float = -6.0  # beyond these a log ratio says no more, and flags have few such to learn from
    highest: float = 12.0

    def score(self, sequence: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """`ratios` is [events, names]."""
        found = sequence.astype(np.float64)
        for name, weight, centre, own in zip(self.names, self.values, self.centres, ratios.T):
            if name in self.sources:
                found = np.logaddexp(found, own + weight)
            elif weight:
                found = found + weight * (np.clip(own, self.lowest, self.highest) - centre)
        return found

    @classmethod
    def unchanged(cls, classes: list[str], sources: list[str]) -> Weights:
        names = [*classes, *sources]
        return cls(names, [0.0] * len(names), [0.0] * len(names), sources)

    @property
    def spreads(self) -> np.ndarray:
        """Of the prior."""
        return np.where(np.isin(self.names, self.sources), SHIFT_SD, PRIOR_SD)

    def scaled(self, strength: float) -> Weights:
        return replace(self, values=[strength * each for each in self.values])

    def without(self, sources: Collection[str]) -> Weights:
        kept = [each for each in zip(self.names, self.values, self.centres) if each[0] not in sources]
        names, values, centres = ([each[i] for each in kept] for i in range(3))
        rest = [name for name in self.sources if name not in sources]
        return replace(self, names=names, values=values, centres=centres, sources=rest)  # type: ignore[arg-type]


def _fitted(
    unchanged: Weights, sequence: np.ndarray, ratios: np.ndarray, labels: np.ndarray, shares: np.ndarray
) -> Weights:
    """A logistic fit, with a normal prior that pulls it to the score as it was."""
    centres = np.average(np.clip(ratios, unchanged.lowest, unchanged.highest), 0, shares).tolist()
    spreads, signs = unchanged.spreads, 2 * labels - 1

    def loss(point: np.ndarray) -> float:
        log_slope, middle, *steps = point
        scores = replace(unchanged, values=list(steps * spreads), centres=centres).score(sequence, ratios)
        margins = signs * np.exp(np.clip(log_slope, -5, 5)) * (np.minimum(scores, 2 * unchanged.highest) - middle)
        return float(-shares @ scipy.special.log_expit(margins) + (np.dot(steps, steps) + log_slope**2) / 2)

    start = np.append([-1, np.median(sequence)], np.zeros(len(spreads)))
    best = scipy.optimize.minimize(loss, start, method="L-BFGS-B").x
    return replace(unchanged, values=(best[2:] * spreads).round(3).tolist(), centres=np.round(centres, 3).tolist())


def _aucs(scores: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row of `weights`. scikit-learn's takes one row a call, which is hundreds of times slower."""
    order = np.argsort(scores, kind="stable")
    real, fine = weights[:, order] * labels[order], weights[:, order] * ~labels[order]
    return (real * np.cumsum(fine, axis=1)).sum(axis=1) / np.maximum(real.sum(axis=1) * fine.sum(axis=1), 1e-12)


def learn(
    unchanged: Weights, sequence: np.ndarray, ratios: np.ndarray, labels: np.ndarray, users: np.ndarray, seed: int
) -> tuple[Weights | None, dict[str, Any]]:
    """The weights if any are worth having, and what the summary says of them. `users` numbers them from 0."""
    n_users = [len(np.unique(users[labels == label])) for label in (True, False)]
    if min(n_users) < FEWEST_USERS:
        cause = f"{n_users[0]} users have a real verdict and {n_users[1]} a fine one, and each needs {FEWEST_USERS}"
        return None, {"learned": f"nothing, since {cause}"}
    # One user's verdicts tell much the same story, so n of them count as the root of n.
    shares = np.bincount(2 * users + labels)[2 * users + labels] ** -0.5
    random, names = np.random.default_rng(seed), unchanged.names
    folds, scores = random.permutation(users.max() + 1)[users] % MOST_FOLDS, np.empty((len(STRENGTHS), len(labels)))
    for held in (folds == fold for fold in np.unique(folds)):
        weights = _fitted(unchanged, sequence[~held], ratios[~held], labels[~held], shares[~held])
        scores[:, held] = [weights.scaled(each).score(sequence[held], ratios[held]) for each in STRENGTHS]
    resampled = np.vstack([shares, shares * random.exponential(size=(N_RESAMPLES, users.max() + 1))[:, users]])
    before = _aucs(unchanged.score(sequence, ratios), labels, resampled)
    gains = np.array([_aucs(each, labels, resampled) - before for each in scores])
    sure = np.quantile(gains[:, 1:], 1 - CONFIDENCE, axis=1)
    best = int(np.argmax(np.where(sure > 0, gains[:, 0], -1)))
    found = {"auc_before": round(float(before[0]), 3), "auc_after": round(float(before[0] + gains[best, 0]), 3)}
    if sure[best] <= 0:
        return None, found | {"learned": "nothing, since no new weights did clearly better on other users' verdicts"}
    weights = _fitted(unchanged, sequence, ratios, labels, shares).scaled(STRENGTHS[best])
    sizes = np.array(weights.values) / weights.spreads
    moved = [f"{'more' if sizes[i] > 0 else 'less'} of {names[i]}" for i in np.argsort(-np.abs(sizes))[:3] if sizes[i]]
    return weights, found | {"learned": ", ".join(moved), "weights": dict(zip(names, weights.values))}
