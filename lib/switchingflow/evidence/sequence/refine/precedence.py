"""Which common actions usually stand before and after each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from switchingflow.data.sequences import Timelines
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.kernels.features import precedence
from switchingflow.kernels.features.precedence import N_COMMON, REACH
from switchingflow.storing import stored

ABSENT, PRESENT = range(2)
MOST_EVENTS = 300_000  # enough to know the company of 64 common actions


@stored("codes surprise")
@dataclass(frozen=True)
class Precedence:
    codes: np.ndarray  # of the common actions, which are symbols 0, 1 and so on; one more stands for the rest
    surprise: np.ndarray  # float32 [symbol, side, other symbol, (ABSENT, PRESENT)]

    @classmethod
    def learn(cls, sample: Timelines, vocabulary: Vocabulary) -> Precedence:
        codes = vocabulary.by_popularity[:N_COMMON]
        symbols, every = _symbols(sample.actions, codes), slice(None, None, sample.n_events // MOST_EVENTS + 1)
        masks, symbols = precedence.company(sample.offsets, symbols)[every], symbols[every]
        present = np.zeros((N_COMMON + 1, 2, len(codes)))
        for side, other in np.ndindex(2, len(codes)):
            present[:, side, other] = np.bincount(
                symbols, (masks[:, side] >> np.uint64(other)) & np.uint64(1), N_COMMON + 1
            )
        shares = (present + 1) / (np.bincount(symbols, minlength=N_COMMON + 1) + 2)[:, None, None]
        return cls(codes, -np.log(np.stack([1 - shares, shares], axis=-1)).astype(np.float32))

    def strangest(self, timelines: Timelines) -> tuple[np.ndarray, np.ndarray]:
        """[targets, side, (ABSENT, PRESENT)]: the most surprising absence and presence, and the code of each."""
        chains = timelines.chains(REACH)
        symbols, targets = _symbols(chains.actions, self.codes), chains.targets
        masks = precedence.company(chains.offsets, symbols)
        largest, which = precedence.strangest(self.surprise, symbols[targets], masks[targets])
        return largest, np.append(self.codes, -1)[which]


def _symbols(actions: np.ndarray, codes: np.ndarray) -> np.ndarray:
    table = np.full(max(actions.max(initial=0), codes.max(initial=0)) + 1, N_COMMON)
    table[codes] = np.arange(len(codes))
    return table[actions]
