"""Which events are held out of the first fit, to stand for those that the model will judge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from switchingflow.data.histories import EARLIEST_DATE, Histories
from switchingflow.data.sequences import NO_STATE, NOT_IN_HISTORY, Timelines, offsets_of, ranges
from switchingflow.kernels.support import rng
from switchingflow.storing import stored

# Enough to train the classifier and to resolve alpha 0.001, and small enough for the driver.
SAMPLE_EVENTS = 100_000
# Users differ more than one user's events do, so the sample cuts long tails before it drops below this many users.
FEWEST_SAMPLED_USERS = 200
# A tail is not cut shorter than this, which leaves room for the longest planted runs.
USUAL_TAIL = 2000
# Of the events. More would make the holdout fit unlike the final one.
TAIL_SHARE = 0.2
# Of the users, held out whole to stand for new ones.
WHOLE_SHARE = 0.04
# Of finished cases. Each counts once in the p-values of cases, so a little more is held out.
CASE_SHARE = 0.25
# That a small log may give up, and how many times the wanted events it aims at, since shares are drawn.
LARGEST_SHARE, SPARE = 0.45, 1.1
# With fewer users, none can be spared whole.
FEWEST_USERS = 20
# Under this many events a user, users are taken for cases or sessions (see `plan`).
SHORT_LIFE = 20
# Then this share of them has any event held out,
SHORT_LIVED_RATE = 0.75
# and this share of those has all.
SHORT_LIVED_WHOLE_SHARE = 0.2


@stored("cut tail_rate whole_share complete sample_rate longest_tail seed tail_share")
@dataclass(frozen=True)
class Holdout:
    """A rule that needs only a user's own key and times, so every process finds the same events."""

    cut: int | None  # where times are dates: all from this one on is held out
    tail_rate: float  # otherwise: the share of users whose last events are
    whole_share: float  # of users
    complete: bool
    # The bounded sample that tunes, trains the classifier and calibrates.
    sample_rate: float
    longest_tail: int
    seed: int
    tail_share: float = TAIL_SHARE  # of a user's events, where there is no cut

    @classmethod
    def plan(
        cls, n_users: int, n_events: int, times: np.ndarray, complete: bool, seed: int, wanted: int = 0
    ) -> Holdout:
        """`times` is a sample; under `complete`, of the starts of cases.

        A small log gives up a larger share, if that brings the held-out events to `wanted`.
        """
        needed = SPARE * wanted / n_events
        tail_share, case_share = (max(each, needed * (needed <= LARGEST_SHARE)) for each in (TAIL_SHARE, CASE_SHARE))
        cut = _calendar_cut(times, case_share if complete else tail_share)
        # Short lives are cases or sessions: most later users will be new, and their last steps differ from the rest.
        # So more are held out whole, and some are left whole for the holdout fit to learn endings from.
        short_lived = n_events < SHORT_LIFE * n_users and n_users >= FEWEST_USERS
        if complete:
            whole, tail_rate, share = case_share * (cut is None), 0.0, case_share
        elif cut is not None:
            whole = WHOLE_SHARE * (n_users >= FEWEST_USERS and not short_lived)
            tail_rate, share = 0.0, whole + tail_share
        else:
            tail_rate = SHORT_LIVED_RATE if short_lived else 1.0
            whole = tail_rate * (SHORT_LIVED_WHOLE_SHARE if short_lived else WHOLE_SHARE) * (n_users >= FEWEST_USERS)
            share = whole + (tail_rate - whole) * tail_share
        sample_rate = min(max(SAMPLE_EVENTS / (share * n_events), FEWEST_SAMPLED_USERS / n_users), 1.0)
        # With few users, none can be left out of the sample: long tails are cut instead.
        fits = share * n_events <= SAMPLE_EVENTS
        longest = SAMPLE_EVENTS if fits else max(USUAL_TAIL, int(SAMPLE_EVENTS / (sample_rate * n_users)))
        return cls(cut, tail_rate, whole, complete, sample_rate, longest, seed, tail_share)

    def into_tail(self, block: Histories | Timelines) -> np.ndarray:
        """For each event, its place among its user's held-out events; negative if it is not one."""
        lengths = np.diff(block.offsets)
        chosen, rounding = (rng.per_key(block.keys, rng.salt(self.seed, "holdout", i)) for i in (0, 2))
        if self.cut is None:
            tails = (self.tail_share * lengths + rounding).astype(np.int64) * (chosen < self.tail_rate)
        else:
            tails = np.diff(np.append(0, np.cumsum(block.times >= self.cut))[block.offsets])
            tails *= (tails == lengths) | (not self.complete)
        tails = np.where((chosen < self.whole_share) & (self.complete | (lengths <= 2 * USUAL_TAIL)), lengths, tails)
        return np.arange(len(block.ids)) - np.repeat(block.offsets[1:] - tails, lengths)

    def is_held(self, timelines: Timelines) -> np.ndarray:
        return self.into_tail(timelines) >= 0

    def marked(self, block: Histories) -> Split:
        into_tail, drawn = self.into_tail(block), rng.per_key(block.keys, rng.salt(self.seed, "holdout", 1))
        in_sample = np.repeat(drawn < self.sample_rate, np.diff(block.offsets))
        in_sample &= self.complete | (into_tail < self.longest_tail)
        return Split(**vars(block), held=into_tail >= 0, sampled=(into_tail >= 0) & in_sample)


def _calendar_cut(times: np.ndarray, share: float) -> int | None:
    """None for a counter, and where too many times are tied to cut off about this share."""
    if not len(times) or np.median(times) < EARLIEST_DATE:
        return None
    cut = int(np.quantile(times, 1 - share, method="higher"))
    return cut if share / 2 <= (times >= cut).mean() <= 1.75 * share else None


@dataclass(frozen=True)
class Split(Histories):
    held: np.ndarray  # bool: the events that are held out
    sampled: np.ndarray  # those of them in the bounded sample

    def held_out(self, targets: np.ndarray) -> Timelines:
        """The held-out events under the mask as targets, after what came before them."""
        users = np.flatnonzero(np.diff(offsets_of(targets)[self.offsets]))
        events = ranges(self.offsets[users], np.diff(self.offsets)[users])
        histories, held, targets = self.select(users).timelines(), self.held[events], targets[events]
        history_index = np.where(held, np.int32(NOT_IN_HISTORY), histories.history_index)
        states = np.where(held[:, None], np.uint16(NO_STATE), histories.states)
        timelines = histories.replace(history_index=history_index, states=states).aimed_at(targets)
        # What lies beyond the targets is still to come.
        return timelines.where(~held | targets | self.sampled[events]).windows()
