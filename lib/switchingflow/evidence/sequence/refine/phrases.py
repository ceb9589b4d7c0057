"""Counts of three and four events in a row, over symbols: one for each popular action, and one for all the rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from switchingflow.data.sequences import MEMORY, NOT_IN_HISTORY, Timelines

# The target's place in a phrase of each length.
PLACES = {3: (0, 1, 2), 4: (1, 2)}
NAMES = tuple(
    f"phrase_{length}_{place}_{what}"
    for length, places in PLACES.items()
    for place in places
    for what in ("lift", "support")
)


class Phrases(NamedTuple):
    counts: np.ndarray  # one axis for each event of the phrase
    shares: np.ndarray  # of each symbol
    margins: dict[int, np.ndarray]  # the counts summed over each of PLACES

    @classmethod
    def of(cls, counts: np.ndarray) -> Phrases:
        totals = counts.reshape(len(counts), -1).sum(axis=1)
        return cls(
            counts, totals / max(totals.sum(), 1), {place: counts.sum(axis=place) for place in PLACES[counts.ndim]}
        )


def symbols_of(ids: np.ndarray, identified: np.ndarray) -> np.ndarray:
    return pd.Index(identified).get_indexer(ids) % (len(identified) + 1)


def count_phrases(sample: Timelines, symbols: np.ndarray, n_symbols: int, length: int) -> np.ndarray:
    """An array with one axis for each event of the phrase."""
    shape = (n_symbols,) * length
    lasts = np.flatnonzero(sample.positions >= length - 1)
    cells = np.ravel_multi_index([symbols[lasts - back] for back in reversed(range(length))], shape)
    return np.bincount(cells, minlength=np.prod(shape)).reshape(shape).astype(np.int32)


def phrase_features(table: Phrases, timelines: Timelines, symbols: np.ndarray) -> np.ndarray:
    """For each target and place: its log lift among the phrases that agree elsewhere, and how well that is known.

    A phrase of consecutive in-sample events is in the counts, and is taken out. Both are 0 if it does not fit.
    """
    t, counts, length = timelines, table.counts, table.counts.ndim
    targets, columns = t.targets, []
    owners = t.owners[targets]
    floors, ends = (t.offsets[:-1] + t.count(t.roles == MEMORY))[owners], t.offsets[owners + 1]
    shares = table.shares[symbols[targets]]
    for place in PLACES[length]:
        fits = (targets - place >= floors) & (targets - place + length <= ends)
        events = (targets - place + np.arange(length)[:, None]) * fits
        history_index, phrase = t.history_index[events], list(symbols[events])
        own = (history_index[0] != NOT_IN_HISTORY) & (np.diff(history_index, axis=0) == 1).all(axis=0)
        found = np.maximum(counts[tuple(phrase)] - own, 0)
        del phrase[place]
        expected = np.maximum(table.margins[place][tuple(phrase)] - own, 0) * shares
        columns += [np.log((found + 1) / (expected + 1)) * fits, np.log1p(expected) * fits]
    return np.column_stack(columns).astype(np.float32)
