"""Detectors outside the framework: each has a statistic of its own, with a threshold from its own simulation."""

from __future__ import annotations

from typing import Self

import numpy as np

from switchingflow.data.sequences import Sequences, Timelines, ranges
from switchingflow.kernels import hmm
from switchingflow.kernels.support import rng
from switchingflow.models.base import Assessment, NullModel, Training
from switchingflow.models.hmm import LEAD, Hmm


def _share_at_most(values: np.ndarray, own: np.ndarray) -> np.ndarray:
    return np.maximum(np.searchsorted(np.sort(values), own, side="right"), 1) / len(values)


class Bag(NullModel):
    """The paper's bag of actions: independent draws, and rare actions are flagged."""

    leaves_events_out = True
    baseline_reason = "a rare action overall"
    direction = -1

    @classmethod
    def fit(cls, training: Training) -> Self:
        return cls(training.vocabulary)

    def save(self) -> dict[str, np.ndarray]:
        return {}

    def score_replacements(self, timelines: Timelines, candidates: np.ndarray) -> np.ndarray:
        return np.log(self.vocabulary.gamma)[candidates]

    def assess(self, timelines: Timelines, samples: int, seed: int, fresh_candidates: bool = False) -> Assessment:
        log_shares = np.log(self.vocabulary.gamma)
        # The pooled code is common, but each action in it is rarer than any that has a name.
        log_shares[-1] = np.log(1 / (self.vocabulary.counts.sum() + self.vocabulary.size))
        statistics = self.direction * log_shares
        own = statistics[timelines.actions[timelines.targets]]
        return Assessment(
            own, _share_at_most(-statistics[: self.vocabulary.n_candidates], -own), self.environments(timelines)
        )

    def simulate(self, users: Sequences, lengths: np.ndarray, salt: np.uint64) -> np.ndarray:
        draws = rng.uniforms(np.repeat(users.keys, lengths), ranges(np.zeros_like(lengths), lengths), salt)
        return np.searchsorted(np.cumsum(self.vocabulary.gamma)[:-1], draws).astype(np.int32)


class Popular(Bag):
    """Flags the most popular actions, to show how much of a task popularity alone solves."""

    baseline_reason = "a popular action overall"
    direction = 1


class HmmViterbi(Hmm):
    """The paper's HMM baseline: flags an action that its state on the Viterbi path rarely emits."""

    baseline_reason = "rarely emitted by its most likely hidden state"

    def environments(self, timelines: Timelines) -> np.ndarray:
        chains = timelines.chains(LEAD)
        return hmm.viterbi(
            np.log(self.start), np.log(self.moves), np.log(self.emissions), chains.offsets, chains.actions
        )[chains.targets]

    def assess(self, timelines: Timelines, samples: int, seed: int, fresh_candidates: bool = False) -> Assessment:
        states = self.environments(timelines)
        own, ranks = self.emissions[timelines.actions[timelines.targets], states], np.empty(len(states))
        for state in np.unique(states):
            ranks[states == state] = _share_at_most(
                self.emissions[: self.vocabulary.n_candidates, state], own[states == state]
            )
        return Assessment(-np.log(own), ranks, states)
