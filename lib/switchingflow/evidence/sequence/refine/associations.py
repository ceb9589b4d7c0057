"""Which actions go together, from a bounded sample of the log: counts of pairs and phrases, and vectors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from switchingflow.data.counts import SparseCounts
from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines
from switchingflow.evidence.sequence.refine import phrases
from switchingflow.evidence.sequence.refine.vectors import View, learn_view
from switchingflow.evidence.training_log import piece_draws
from switchingflow.kernels.features import pair_features
from switchingflow.kernels.features.pair_features import N_COLUMNS, Pairs
from switchingflow.kernels.support import hashing, rng
from switchingflow.kernels.support.simd import BYTES
from switchingflow.storing import by_key, stored

MAX_PAIRS = 4_000_000  # about 110 MB on every worker; the rarest pairs go first
N_TRAINING_FOLDS = 3  # each costs one more SVD, and each view still sees two thirds of the sample
FOLD_RUN = 32  # events that share a fold, so that most steps stay whole
N_IDENTIFIED = 24  # the table of four-event phrases has 25 ** 4 cells


def folds_of(timelines: Timelines, seed: int) -> np.ndarray:
    """The fold, from 1, of each in-sample event; 0 for the others."""
    history_index = timelines.history_index.astype(np.int64)
    draws = rng.uniforms(timelines.keys[timelines.owners], history_index // FOLD_RUN, rng.salt(seed, "folds"))
    return np.where(history_index == NOT_IN_HISTORY, 0, 1 + (draws * N_TRAINING_FOLDS).astype(np.int64))


@stored(
    "pair_keys pair_counts totals triples quadruples walks sources sinks traits identified identified_gamma rate",
    audiences="tastes",
)
@dataclass
class Associations:
    pair_keys: np.ndarray
    pair_counts: np.ndarray  # with a last row of zeros, for the pairs that never occurred
    totals: np.ndarray
    triples: np.ndarray
    quadruples: np.ndarray
    # The next five are Views, stacked. View 0 saw the whole sample, view f all but fold f: a vector
    # cannot forget one event, so an in-sample event is looked at in the view that never saw it.
    audiences: np.ndarray
    walks: np.ndarray
    sources: np.ndarray
    sinks: np.ndarray
    traits: np.ndarray
    # The classifier knows the most popular actions by id. It would learn their statistics by heart, and those shift
    # between the holdout fit and the final one, so they are left out, or kept as they were in the holdout fit.
    identified: np.ndarray
    identified_gamma: np.ndarray
    rate: np.ndarray  # the share of the log that the sample holds

    @cached_property
    def pairs(self) -> Pairs:
        slots, n_pairs = hashing.build_index(self.pair_keys), float(self.pair_counts.sum(dtype=np.float64))
        return Pairs(self.pair_keys, slots, self.pair_counts, self.totals.astype(np.float32), n_pairs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Associations, tuple(by_key(self).values())

    @cached_property
    def spaces(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The vectors of the earlier and of the later event, by audience, walk, step and source."""
        audiences, walks, sources, sinks = (
            np.pad(each, ((0, 0), (0, 0), (0, -each.shape[2] % BYTES))) if each.shape[2] % BYTES else each
            for each in (self.audiences, self.walks, self.sources, self.sinks)
        )
        return [(audiences, audiences), (walks, walks), (sources, sinks), (sinks, sinks)]

    @cached_property
    def phrases(self) -> list[phrases.Phrases]:
        return [phrases.Phrases.of(counts) for counts in (self.triples, self.quadruples)]

    @property
    def has_vectors(self) -> bool:
        """Where every action is identified, none are learned."""
        return len(self.identified) == N_IDENTIFIED

    def as_sampled(self, timelines: Timelines, seed: int) -> Timelines:
        """With a history index only on the events that these tables hold."""
        t = timelines
        sampled = piece_draws(t.keys[t.owners], t.history_index.astype(np.int64), seed) < self.rate
        return t.replace(history_index=np.where(sampled, t.history_index, np.int32(NOT_IN_HISTORY)))


def count(sample: Timelines, identified: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """The first five fields of Associations."""
    symbols = phrases.symbols_of(sample.ids, identified)
    return *_count_pairs(sample, size), *(
        phrases.count_phrases(sample, symbols, len(identified) + 1, n) for n in phrases.PLACES
    )


def view(sample: Timelines, without_fold: int, n_identified: int, size: int, seed: int) -> View:
    if n_identified < N_IDENTIFIED:  # every action is identified
        return View.blank(size)
    return learn_view(sample, (folds_of(sample, seed) != without_fold) & (sample.actions != size - 1), size, seed)


def _count_pairs(sample: Timelines, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cells = SparseCounts.of(pair_features.pair_cells(sample.offsets, sample.actions, size))
    pairs, columns = np.divmod(cells.keys, N_COLUMNS)
    opens = np.diff(pairs, prepend=-1) != 0
    counts = np.zeros((opens.sum(), N_COLUMNS), np.int32)
    counts[np.cumsum(opens) - 1, columns] = cells.counts
    keys = pairs[opens]
    if len(keys) > MAX_PAIRS:
        weights = counts.sum(axis=1) + counts[:, :2].any(axis=1)
        kept = weights > np.partition(weights, -MAX_PAIRS)[-MAX_PAIRS]
        keys, counts = keys[kept], counts[kept]
    return keys, np.vstack([counts, np.zeros(N_COLUMNS)], dtype=np.float32), np.bincount(sample.actions, minlength=size)
