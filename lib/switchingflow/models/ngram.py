"""An n-gram language model with interpolated Kneser-Ney smoothing: each action depends on the B before it."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np

from switchingflow.data.counts import SparseCounts
from switchingflow.data.sequences import Sequences, Timelines, offsets_of
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.errors import UserError
from switchingflow.kernels import ngram
from switchingflow.kernels.ngram import LEVELS, Grams
from switchingflow.kernels.support import hashing
from switchingflow.limits import check_model_size
from switchingflow.models.base import NullModel, Training

ORDERS = (2, 1, 3, 4)


class Ngram(NullModel):
    calibration_events = 40_000

    def __init__(self, vocabulary: Vocabulary, order: np.ndarray, grams: np.ndarray, counts: np.ndarray) -> None:
        super().__init__(vocabulary)
        self.order, self.longest = int(order), SparseCounts(grams, counts)

    @classmethod
    def fit(cls, training: Training) -> Self:
        base = training.vocabulary.size + 1

        def highest_order(base: int) -> int:
            return max(order for order in range(LEVELS) if base ** (order + 1) * LEVELS < 2**63)

        # The final fit may have more actions than the one that chooses the order.
        training.tune(cls, [{"window": order} for order in ORDERS if order <= highest_order(2 * base)])
        order = training.settings.window or 1
        if order > highest_order(base):
            raise UserError(f"ngram allows --window up to {highest_order(base)} with {base - 1:,} actions")

        def count(block: Sequences, _: None) -> SparseCounts:
            grams, positions = np.zeros(block.n_events, np.int64), block.positions
            for lag in range(order, -1, -1):
                grams = grams * base + np.where(positions >= lag, np.roll(block.actions, lag), base - 1)
            return SparseCounts.of(grams)

        longest = training.corpus.total(count)
        check_model_size(24 * len(longest.keys))
        return cls(training.vocabulary, np.array(order), longest.keys, longest.counts)

    def save(self) -> dict[str, np.ndarray]:
        return {"order": np.array(self.order), "grams": self.longest.keys, "counts": self.longest.counts}

    def describe(self) -> dict[str, float]:
        return {"window": self.order}

    @cached_property
    def _grams(self) -> Grams:
        base, grams = self.vocabulary.size + 1, self.longest
        levels = []
        for level in range(self.order, 0, -1):
            once, twice = (grams.counts == 1).sum(), (grams.counts == 2).sum()
            discount = np.clip(once / max(once + 2 * twice, 1), 0.1, 0.95)
            contexts, firsts, n_kinds = np.unique(grams.keys // base, return_index=True, return_counts=True)
            totals = np.add.reduceat(grams.counts, firsts)
            shares = (grams.counts - discount) / np.repeat(totals, n_kinds)
            levels.append(
                (grams.keys * LEVELS + level, shares, contexts * LEVELS + level, n_kinds, discount * n_kinds / totals)
            )
            # A shorter gram counts the distinct actions that come before it.
            grams = SparseCounts.of(grams.keys % base**level)
        unigrams = np.bincount(grams.keys, grams.counts, base - 1) + 0.5
        keys, shares, contexts, n_kinds, backoffs = map(np.concatenate, zip(*levels))
        index, context_index = hashing.build_index(keys), hashing.build_index(contexts)
        return Grams(
            keys,
            index,
            shares,
            contexts,
            context_index,
            offsets_of(n_kinds),
            backoffs,
            unigrams / unigrams.sum(),
            self.order,
        )

    def score_replacements(self, timelines: Timelines, candidates: np.ndarray) -> np.ndarray:
        chains = timelines.chains(self.order)
        owners = chains.owners[chains.targets]
        return ngram.replacements(
            self._grams, chains.actions, chains.targets, chains.offsets[owners], chains.offsets[owners + 1], candidates
        )

    def simulate(self, users: Sequences, lengths: np.ndarray, salt: np.uint64) -> np.ndarray:
        return ngram.simulate(self._grams, users.keys, offsets_of(lengths), salt)
