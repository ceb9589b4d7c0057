"""The three phases in one process, on pandas tables of user, time and action: for the small, fixed experiments."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.corpus import LocalCorpus
from switchingflow.data.histories import SECOND, Histories
from switchingflow.data.sequences import NO_VALUE, TARGET, Timelines, offsets_of, ranges
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.engine import calibrating, fitting
from switchingflow.engine.detecting import EventFlagger, joined
from switchingflow.options import Settings


def hashed(values: Any) -> np.ndarray:
    return pd.util.hash_array(np.asarray(values, object))


def packed(log: pd.DataFrame, attributes: Sequence[str] = ()) -> Histories:
    """The log must be sorted by user and time. A time that is a number counts seconds."""
    sizes = log.groupby("user", sort=False).size()
    ids, states = hashed(log.action).view(np.int64), np.zeros((len(log), 0), np.uint16)
    times = np.array(
        log.time.dt.as_unit("us").astype(np.int64) if log.time.dtype.kind == "M" else log.time * SECOND, np.int64
    )
    values = np.zeros((len(log), len(attributes)), np.int64)
    for column, name in enumerate(attributes):
        values[:, column] = np.where(log[name].isna(), NO_VALUE, hashed(log[name].astype(str)).view(np.int64))
    return Histories(pa.array(sizes.index), hashed(sizes.index), offsets_of(sizes), ids, times, states, values)


@dataclass(frozen=True)
class LocalDetector:
    fitted: fitting.Fitted
    history: Histories

    @classmethod
    def fit(cls, log: pd.DataFrame, **options: Any) -> LocalDetector:
        settings = Settings.of(options)
        history = packed(log, settings.attributes)
        ids, firsts, counts = np.unique(history.ids, return_index=True, return_counts=True)
        counts = np.append(counts, 0)
        vocabulary = Vocabulary(ids, log.action.to_numpy()[firsts], counts).recounted(counts, settings.min_count)
        fitted, with_states = fitting.fit(LocalCorpus([history]), vocabulary, settings.fitting)
        fitted = dataclasses.replace(fitted, metadata=dataclasses.replace(fitted.metadata, reading=settings.reading))
        return cls(fitted, with_states.total(lambda block, _: block))

    def replace(self, **parts: Any) -> LocalDetector:
        return LocalDetector(dataclasses.replace(self.fitted, **parts), self.history)

    def flagger(self, alpha: float = 0.05) -> EventFlagger:
        settings = self.fitted.metadata.settings
        return EventFlagger(
            self.fitted.scorer,
            calibrating.calibrate(
                LocalCorpus([]), LocalCorpus([self.history]), self.fitted, settings.calibration, alpha, settings.seed
            ),
        )

    def timelines(self, log: pd.DataFrame) -> Timelines:
        """The log's events as targets, in its order."""
        new, old = packed(log, self.fitted.metadata.reading.attributes), self.history
        known = pd.Index(old.keys).get_indexer(new.keys)
        lengths = np.diff(old.offsets)[known] * (known >= 0)
        events = ranges(old.offsets[known], lengths)
        history = Histories(
            new.users,
            new.keys,
            offsets_of(lengths),
            old.ids[events],
            old.times[events],
            old.states[events],
            old.attributes[events],
        )
        return self.fitted.scorer.model.vocabulary.encode(
            joined(history, new, np.full(len(log), TARGET, np.uint8), timed=True)
        )
