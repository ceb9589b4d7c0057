"""A first look at a training log: its size, its shape, and a sample of its times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from switchingflow.data.corpus import Corpus
from switchingflow.data.histories import EARLIEST_DATE, Histories
from switchingflow.data.shape import Shape, pause_of
from switchingflow.errors import UserError
from switchingflow.kernels.support import rng
from switchingflow.options import FitSettings

SURVEY_EVENTS = 100_000  # place the calendar's cut and the pause between sessions to a fraction of a percent
# A sample of whole users has about this many events, unless that would be too few users.
SAMPLE_EVENTS, FEWEST_USERS = 400_000, 200
NEEDED = {
    "attribute": "--attribute-cols",
    "value": "--value-cols",
    "timing": "real times, not a counter or mostly tied ones",
}


@dataclass(frozen=True)
class Survey:
    n_users: int
    n_events: int
    shape: Shape
    times: np.ndarray  # a sample; of finished cases, their starts

    @classmethod
    def of(cls, histories: Corpus, n_events: int, settings: FitSettings) -> Survey:
        """One pass, since the vocabulary has counted the events already."""

        def take(block: Histories, salt: np.uint64) -> tuple[Any, ...]:
            t = block.timelines()
            drawn = rng.uniforms(t.keys[t.owners], t.positions, salt) < SURVEY_EVENTS / n_events
            times = np.repeat(block.times[block.offsets[:-1]], t.lengths) if settings.complete else block.times
            return (
                len(block.keys),
                [(block.attributes.shape[1], block.values.shape[1])],
                [times[drawn]],
                [t.gaps[drawn]],
            )

        n_users, [(n_attributes, n_values), *_], *samples = histories.total(take, rng.salt(settings.seed, "survey"))
        times, gaps = map(np.concatenate, samples)
        shape = Shape(settings.complete, n_attributes, pause_of(gaps), n_values)
        for kind in set(settings.kinds) - set(shape.kinds):
            raise UserError(f"--look-for {kind} needs {NEEDED[kind]}")
        return cls(n_users, n_events, shape, times)

    @property
    def has_dates(self) -> bool:
        return bool(np.median(self.times) >= EARLIEST_DATE)

    def rate(self, share: float = 1.0) -> float:
        """At which to sample users, if only this share of their events will be used."""
        return max(SAMPLE_EVENTS / (share * self.n_events), FEWEST_USERS / self.n_users)
