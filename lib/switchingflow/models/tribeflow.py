"""TribeFlow (Figueiredo and others, 2016) without inter-event times, and with a repeat probability per action."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np

from switchingflow.data.counts import FIXED_POINT, PackedCounts
from switchingflow.data.sequences import NO_STATE, Sequences, Timelines, offsets_of
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.kernels import tribeflow
from switchingflow.kernels.support import rng
from switchingflow.kernels.tribeflow import ACTION_PRIOR, Tribes
from switchingflow.limits import check_model_size
from switchingflow.models.base import NullModel, Training

GRID = [{"environments": n_environments, "window": window} for n_environments in (30, 10, 100) for window in (3, 1, 8)]
SWEEPS, TUNING_SWEEPS, WARM_SWEEPS = 50, 15, 8
REPEAT_PRIOR = 5.0


class TribeFlow(NullModel):
    leaves_events_out = True
    calibration_events = 40_000

    def __init__(self, vocabulary: Vocabulary, counts: np.ndarray, repeats: np.ndarray, window: np.ndarray) -> None:
        super().__init__(vocabulary)
        self.counts, self.repeats, self.window = counts, repeats, int(window)

    @classmethod
    def fit(cls, training: Training) -> Self:
        training.tune(cls, GRID, sweeps=min(training.settings.sweeps or TUNING_SWEEPS, TUNING_SWEEPS))
        settings, corpus, size = training.settings, training.corpus, training.vocabulary.size
        n_environments, window, seed = settings.environments or 1, settings.window or 1, settings.seed
        check_model_size(8 * size * n_environments)

        def start(block: Sequences, _: None) -> tuple[np.ndarray, Any]:
            """Events that have no environment yet get their user's, drawn at random."""
            states = np.repeat(
                (rng.per_key(block.keys, rng.salt(seed, "start")) * n_environments).astype(np.uint16), block.lengths
            )
            if block.states.shape[1]:
                states = np.where(block.states[:, 0] == NO_STATE, states, block.states[:, 0])
            previous, following = (
                block.actions[:-1][block.positions[1:] > 0],
                block.actions[1:][block.positions[1:] > 0],
            )
            steps = np.bincount(previous, minlength=size), np.bincount(previous[previous == following], minlength=size)
            return states[:, None], (
                PackedCounts(tribeflow.count(block.offsets, block.actions, states, size, n_environments)),
                *steps,
            )

        def sweep(block: Sequences, shared: tuple[TribeFlow, np.uint64]) -> tuple[np.ndarray, Any]:
            model, salt = shared
            drawn, evidence = tribeflow.sweep(
                model._tribes, block.offsets, block.keys, block.actions, block.states[:, 0].copy(), salt
            )
            return drawn[:, None], (
                PackedCounts(tribeflow.count(block.offsets, block.actions, drawn, size, n_environments)),
                evidence,
                block.n_events,
            )

        progress = corpus.resume() or {"done": 0, "trace": []}
        training.trace = progress["trace"]
        counts, n_steps, n_repeats = corpus.advance(start)
        repeats = (n_repeats + REPEAT_PRIOR * (n_repeats.sum() + 1) / (n_steps.sum() + 2)) / (n_steps + REPEAT_PRIOR)
        last = min(settings.sweeps or WARM_SWEEPS, WARM_SWEEPS) if training.previous else settings.sweeps or SWEEPS
        for number in range(progress["done"] + 1, last + 1):
            model = cls(training.vocabulary, counts.values, repeats, np.array(window))
            counts, evidence, n_events = corpus.advance(sweep, (model, rng.salt(seed, f"sweep {last}", number)))
            training.report(number, evidence / FIXED_POINT / n_events, last)
            corpus.checkpoint({"done": number, "trace": training.trace})
        return cls(training.vocabulary, counts.values, repeats, np.array(window))

    def save(self) -> dict[str, np.ndarray]:
        return {"counts": self.counts, "repeats": self.repeats, "window": np.array(self.window)}

    def describe(self) -> dict[str, float]:
        return {"environments": self.counts.shape[1], "window": self.window}

    @cached_property
    def _tribes(self) -> Tribes:
        counts = self.counts.astype(np.float64)
        repeats = self.repeats if len(counts) > 1 else np.ones(1)  # one action can only repeat
        return Tribes(counts, counts.sum(axis=0), repeats, self.window)

    def _replacements(self, timelines: Timelines, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = timelines
        return tribeflow.replacements(self._tribes, t.offsets, t.actions, t.states[:, 0].copy(), t.roles, candidates)

    def score_replacements(self, timelines: Timelines, candidates: np.ndarray) -> np.ndarray:
        return self._replacements(timelines, candidates)[0]

    def environments(self, timelines: Timelines) -> np.ndarray:
        return self._replacements(timelines, np.empty((len(timelines.targets), 0), np.int32))[1]

    def environment_actions(self) -> np.ndarray:
        return ((self.counts + ACTION_PRIOR) / (self.counts + ACTION_PRIOR).sum(axis=0)).T

    def simulate(self, users: Sequences, lengths: np.ndarray, salt: np.uint64) -> np.ndarray:
        cumulative = np.ascontiguousarray(np.cumsum(self.environment_actions(), axis=1))
        return tribeflow.simulate(
            self._tribes, cumulative, users.offsets, users.keys, users.states[:, 0].copy(), offsets_of(lengths), salt
        )
