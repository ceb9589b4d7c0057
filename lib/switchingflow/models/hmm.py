"""One hidden Markov model for all users, by Baum-Welch."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from switchingflow.data.counts import FIXED_POINT
from switchingflow.data.sequences import Sequences, Timelines, offsets_of
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.kernels import hmm
from switchingflow.limits import check_model_size
from switchingflow.models.base import NullModel, Training

GRID = [{"environments": n_environments} for n_environments in (30, 10, 64)]
MAX_STEPS, TUNING_STEPS, WARM_STEPS = 40, 12, 6
MOVE_PRIOR = 0.05
LEAD = 64


class Hmm(NullModel):
    def __init__(self, vocabulary: Vocabulary, start: np.ndarray, moves: np.ndarray, emissions: np.ndarray) -> None:
        super().__init__(vocabulary)
        self.start, self.moves, self.emissions = start, moves, emissions

    @classmethod
    def fit(cls, training: Training) -> Self:
        training.tune(Hmm, GRID, sweeps=min(training.settings.sweeps or TUNING_STEPS, TUNING_STEPS))
        settings, vocabulary = training.settings, training.vocabulary
        check_model_size(8 * vocabulary.size * (settings.environments or 1))
        progress = training.corpus.resume() or _first_guess(training) | {"done": 0, "trace": []}
        done, training.trace = progress.pop("done"), progress.pop("trace")
        model = cls(vocabulary, **progress)
        last = min(settings.sweeps or WARM_STEPS, WARM_STEPS) if training.previous else settings.sweeps or MAX_STEPS
        while done < last and (settings.sweeps or done < TUNING_STEPS or not training.is_flat(2, 0.001)):
            *counts, log_likelihood, n_events = training.corpus.total(_expect, model)
            starts, moves, emissions = (values / FIXED_POINT for values in counts)
            prior = settings.smoothing or max(0.02 * vocabulary.size, 1)
            emissions += prior * vocabulary.gamma[:, None]
            model = cls(
                vocabulary,
                _normalised(starts + MOVE_PRIOR, 0),
                _normalised(moves + MOVE_PRIOR, 1),
                _normalised(emissions, 0),
            )
            done += 1
            training.report(done, log_likelihood / FIXED_POINT / n_events, last)
            training.corpus.checkpoint(model.save() | {"done": done, "trace": training.trace})
        return model

    def save(self) -> dict[str, np.ndarray]:
        return {"start": self.start, "moves": self.moves, "emissions": self.emissions}

    def describe(self) -> dict[str, float]:
        return {"environments": len(self.start)}

    def _states(self, timelines: Timelines) -> np.ndarray:
        chains = timelines.chains(LEAD)
        return hmm.states_given_others(self.start, self.moves, self.emissions, chains.offsets, chains.actions)[
            chains.targets
        ]

    def score_replacements(self, timelines: Timelines, candidates: np.ndarray) -> np.ndarray:
        return hmm.log_dots(self._states(timelines), self.emissions, candidates)

    def environments(self, timelines: Timelines) -> np.ndarray:
        return (
            (self._states(timelines) * self.emissions[timelines.actions[timelines.targets]])
            .argmax(axis=1)
            .astype(np.int32)
        )

    def environment_actions(self) -> np.ndarray:
        return self.emissions.T

    def simulate(self, users: Sequences, lengths: np.ndarray, salt: np.uint64) -> np.ndarray:
        cumulative = np.ascontiguousarray(np.cumsum(self.emissions, axis=0).T)
        return hmm.simulate(self.start, self.moves, cumulative, users.keys, offsets_of(lengths), salt)


def _normalised(values: np.ndarray, axis: int) -> np.ndarray:
    return values / values.sum(axis=axis, keepdims=True)


def _expect(block: Sequences, model: Hmm) -> tuple[Any, ...]:
    return *hmm.expected_counts(model.start, model.moves, model.emissions, block.offsets, block.actions), block.n_events


def _first_guess(training: Training) -> dict[str, Any]:
    """The earlier fit if there is one; else sticky states with random emissions."""
    vocabulary, previous = training.vocabulary, training.previous
    if previous:
        old = np.append(previous.vocabulary.codes(vocabulary.ids), previous.vocabulary.pooled)
        lifts = previous.emissions[old] / previous.vocabulary.gamma[old, None]
        return previous.save() | {"emissions": _normalised(lifts * vocabulary.gamma[:, None], 0)}
    n_environments, random = training.settings.environments or 1, np.random.default_rng(training.settings.seed)
    emissions = (random.gamma(0.3, size=(vocabulary.size, n_environments)) + 0.01) * vocabulary.gamma[:, None]
    return {
        "start": np.full(n_environments, 1 / n_environments),
        "moves": 0.9 * np.eye(n_environments) + 0.1 / n_environments,
        "emissions": _normalised(emissions, 0),
    }
