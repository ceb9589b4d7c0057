"""Which events are held out of the first fit: the end of some users' histories, and a few users whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from switchingflow.data.histories import Histories
from switchingflow.data.sequences import NO_STATE, NOT_IN_HISTORY, Timelines
from switchingflow.kernels.support import rng

BUDGET = 100_000
TAIL_SHARE, WHOLE_SHARE = 0.2, 0.04
USUAL_TAIL = 500
SHORT_LIFE, SHORT_LIVED_WHOLE_SHARE, SHORT_LIVED_RATE = 20, 0.2, 0.75


@dataclass(frozen=True)
class Holdout:
    """A rule that needs only a user's key and length, so every process finds the same events."""

    rate: float  # of users
    longest_tail: int
    whole_share: float
    seed: int

    @classmethod
    def plan(cls, n_users: int, n_events: int, seed: int) -> Holdout:
        # Short lives are cases or sessions: most later users will be new, and their last steps differ from the rest.
        # So more are held out whole, and some are left whole for the holdout fit to learn endings from.
        short_lived = n_events < SHORT_LIFE * n_users
        whole = (SHORT_LIVED_WHOLE_SHARE if short_lived else WHOLE_SHARE) * (n_users >= 20)
        # With few users, none can be spared: long tails are cut instead.
        rate = max(BUDGET / ((whole + (1 - whole) * TAIL_SHARE) * n_events), 200 / n_users)
        rate = min(rate, SHORT_LIVED_RATE if short_lived and n_users >= 20 else 1.0)
        return cls(rate, max(USUAL_TAIL, int(BUDGET / 2 / (rate * n_users))), whole, seed)

    def mask(self, histories: Timelines) -> np.ndarray:
        keys, lengths = histories.keys, histories.lengths
        chosen, whole, rounding = (rng.per_key(keys, rng.salt(self.seed, "holdout", i)) for i in range(3))
        tails = np.minimum((TAIL_SHARE * lengths + rounding).astype(np.int64), self.longest_tail)
        tails = np.where((whole < self.whole_share) & (lengths <= 5 * self.longest_tail), lengths, tails) * (
            chosen < self.rate
        )
        return histories.positions >= np.repeat(lengths - tails, lengths)

    def marked(self, block: Histories) -> Split:
        return Split(**vars(block), held=self.mask(block.timelines()))


@dataclass(frozen=True)
class Split(Histories):
    held: np.ndarray  # bool: the events that are held out

    def held_out(self) -> Timelines:
        """The held-out events as targets, after what came before them."""
        histories = self.timelines()
        history_index = np.where(self.held, np.int32(NOT_IN_HISTORY), histories.history_index)
        states = np.where(self.held[:, None], np.uint16(NO_STATE), histories.states)
        return histories.replace(history_index=history_index, states=states).aimed_at(self.held).windows()
