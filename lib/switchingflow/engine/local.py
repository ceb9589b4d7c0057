"""The three phases in one process, on pandas tables of user, time and action: for the small, fixed experiments."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.corpus import LocalCorpus
from switchingflow.data.histories import Histories
from switchingflow.data.sequences import TARGET, Timelines, offsets_of, ranges
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.engine import calibrating, fitting
from switchingflow.engine.detecting import EventFlagger, joined
from switchingflow.options import Settings


def hashed(values: Any) -> np.ndarray:
    return pd.util.hash_array(np.asarray(values, object))


def packed(log: pd.DataFrame) -> Histories:
    """The log must be sorted by user and time."""
    sizes = log.groupby("user", sort=False).size()
    ids, states = hashed(log.action).view(np.int64), np.zeros((len(log), 0), np.uint16)
    return Histories(
        pa.array(sizes.index), hashed(sizes.index), offsets_of(sizes), ids, np.array(log.time, np.int64), states
    )


@dataclass(frozen=True)
class LocalDetector:
    fitted: fitting.Fitted
    history: Histories

    @classmethod
    def fit(cls, log: pd.DataFrame, **options: Any) -> LocalDetector:
        settings, history = Settings.of(options).fitting, packed(log)
        ids, firsts, counts = np.unique(history.ids, return_index=True, return_counts=True)
        counts = np.append(counts, 0)
        vocabulary = Vocabulary(ids, log.action.to_numpy()[firsts], counts).recounted(counts, settings.min_count)
        fitted, with_states = fitting.fit(LocalCorpus([history]), vocabulary, settings)
        return cls(fitted, with_states.total(lambda block, _: block))

    def replace(self, **parts: Any) -> LocalDetector:
        return LocalDetector(dataclasses.replace(self.fitted, **parts), self.history)

    def flagger(self) -> EventFlagger:
        settings = self.fitted.metadata.settings
        return EventFlagger(
            self.fitted.scorer,
            calibrating.calibrate(LocalCorpus([]), self.fitted, settings.calibration, settings.seed),
        )

    def timelines(self, log: pd.DataFrame) -> Timelines:
        """The log's events as targets, in its order."""
        new, old = packed(log), self.history
        known = pd.Index(old.keys).get_indexer(new.keys)
        lengths = np.diff(old.offsets)[known] * (known >= 0)
        events = ranges(old.offsets[known], lengths)
        history = Histories(
            new.users, new.keys, offsets_of(lengths), old.ids[events], old.times[events], old.states[events]
        )
        return self.fitted.scorer.model.vocabulary.encode(
            joined(history, new, np.full(len(log), TARGET, np.uint8), timed=True)
        )
