"""Counts of three and four events in a row, over symbols: one for each popular action, and one for all the rest."""

from __future__ import annotations

import numpy as np

from switchingflow.sequences import MEMORY, NOT_COUNTED, Timelines

# The target's place in a phrase of each length.
PLACES = {3: (0, 1, 2), 4: (1, 2)}


def symbols_of(ids: np.ndarray, identified: np.ndarray) -> np.ndarray:
    symbols = np.full(len(ids), len(identified))
    for symbol, each in enumerate(identified):
        symbols[ids == each] = symbol
    return symbols


def count_phrases(sample: Timelines, identified: np.ndarray, length: int) -> np.ndarray:
    """An array with one axis for each event of the phrase."""
    symbols, shape = symbols_of(sample.ids, identified), (len(identified) + 1,) * length
    lasts = np.flatnonzero(sample.positions >= length - 1)
    cells = np.ravel_multi_index([symbols[lasts - back] for back in reversed(range(length))], shape)
    return np.bincount(cells, minlength=np.prod(shape)).reshape(shape).astype(np.int32)


def phrase_features(counts: np.ndarray, timelines: Timelines, identified: np.ndarray) -> np.ndarray:
    """For each target and place: its log lift among the phrases that agree elsewhere, and how well that is known.

    A phrase whose events have consecutive origins is in the counts, and is taken out. Both are 0 if it does not fit.
    """
    t, length = timelines, counts.ndim
    symbols, targets, columns = symbols_of(t.ids, identified), t.targets, []
    owners = t.owners[targets]
    floors, ends = (t.offsets[:-1] + t.count(t.roles == MEMORY))[owners], t.offsets[owners + 1]
    totals = counts.reshape(len(counts), -1).sum(axis=1)
    shares = (totals / max(totals.sum(), 1))[symbols[targets]]
    for place in PLACES[length]:
        fits = (targets - place >= floors) & (targets - place + length <= ends)
        events = (targets - place + np.arange(length)[:, None]) * fits
        origins, phrase = t.origins[events], list(symbols[events])
        own = (origins[0] != NOT_COUNTED) & (np.diff(origins, axis=0) == 1).all(axis=0)
        found = np.maximum(counts[tuple(phrase)] - own, 0)
        del phrase[place]
        expected = np.maximum(counts.sum(axis=place)[tuple(phrase)] - own, 0) * shares
        columns += [np.log((found + 1) / (expected + 1)) * fits, np.log1p(expected) * fits]
    return np.column_stack(columns).astype(np.float32)
