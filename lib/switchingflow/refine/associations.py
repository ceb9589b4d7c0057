"""Which actions go together, from a bounded sample of the log: counts of pairs and phrases, and vectors."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from switchingflow.corpus import Workers
from switchingflow.kernels import hashing, pair_features, rng
from switchingflow.kernels.pair_features import N_COLUMNS, Pairs
from switchingflow.refine import phrases
from switchingflow.refine.vectors import View, learn_view
from switchingflow.sequences import MAX_PIECE, NOT_COUNTED, Timelines
from switchingflow.tally import Tally
from switchingflow.vocabulary import Vocabulary

MAX_PAIRS = 4_000_000
N_FOLDS, FOLD_RUN = 3, 32
N_IDENTIFIED = 24


def piece_draws(keys: np.ndarray, origins: np.ndarray, seed: int) -> np.ndarray:
    """One number per piece of a user's history; the piece is in a sample if it is below the sample's rate."""
    return rng.uniforms(keys, origins // MAX_PIECE, rng.salt(seed, "associations"))


def folds_of(timelines: Timelines, seed: int) -> np.ndarray:
    """The fold, from 1, of each counted event; 0 for the others."""
    origins = timelines.origins.astype(np.int64)
    draws = rng.uniforms(timelines.keys[timelines.owners], origins // FOLD_RUN, rng.salt(seed, "folds"))
    return np.where(origins == NOT_COUNTED, 0, 1 + (draws * N_FOLDS).astype(np.int64))


@dataclass
class Associations:
    pair_keys: np.ndarray
    pair_counts: np.ndarray  # with a last row of zeros, for the pairs that never occurred
    totals: np.ndarray
    triples: np.ndarray
    quadruples: np.ndarray
    # The next five are Views, stacked. View 0 saw the whole sample, view f all but fold f: a vector
    # cannot forget one event, so a counted event is looked at in the view that never saw it.
    tastes: np.ndarray
    walks: np.ndarray
    sources: np.ndarray
    sinks: np.ndarray
    traits: np.ndarray
    # The classifier knows the most popular actions by id. It would learn their statistics by heart, and those shift
    # between the trial fit and the final one, so they are left out, or kept as they were in the trial.
    identified: np.ndarray
    identified_gamma: np.ndarray
    rate: np.ndarray  # the share of the log that the sample holds

    @cached_property
    def _pairs(self) -> Pairs:
        slots, n_pairs = hashing.build_index(self.pair_keys), float(self.pair_counts.sum(dtype=np.float64))
        return Pairs(self.pair_keys, slots, self.pair_counts, self.totals.astype(np.float32), n_pairs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Associations, tuple(self.save().values())

    def save(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def features(self, timelines: Timelines, seed: int) -> list[np.ndarray]:
        """For each target: pair features, similarities by taste, by walk and by steps, traits, and phrases."""
        t = timelines
        sampled = piece_draws(t.keys[t.owners], t.origins.astype(np.int64), seed) < self.rate
        t = t.changed(origins=np.where(sampled, t.origins, np.int32(NOT_COUNTED)))
        views = np.minimum(folds_of(t, seed), len(self.tastes) - 1)
        tastes, walks, sources, sinks = self.tastes, self.walks, self.sources, self.sinks
        similar = [
            pair_features.similarities(earlier, later, views, t.offsets, t.actions, t.roles)
            for earlier, later in ((tastes, tastes), (walks, walks), (sources, sinks), (sinks, sinks))
        ]
        return [
            pair_features.pair_features(self._pairs, t.offsets, t.actions, t.origins, t.roles),
            *similar,
            pair_features.trait_gaps(self.traits, views, t.offsets, t.actions, t.roles),
            *(phrases.phrase_features(counts, t, self.identified) for counts in (self.triples, self.quadruples)),
        ]


def learn(
    workers: Workers, sample: Timelines, vocabulary: Vocabulary, trial: Vocabulary, rate: float, n_views: int, seed: int
) -> Associations:
    """The counts and each view are separate tasks. `trial` is the vocabulary that the classifier is trained in."""
    size, popular = vocabulary.size, trial.by_popularity[:N_IDENTIFIED]
    identified = trial.ids[popular]

    def part(view: int, sample: Timelines) -> tuple[np.ndarray, ...]:
        if view < 0:
            return *_count_pairs(sample, size), *(phrases.count_phrases(sample, identified, n) for n in phrases.PLACES)
        if len(popular) < N_IDENTIFIED:  # every action is identified
            return View.blank(size)
        return learn_view(sample, (folds_of(sample, seed) != view) & (sample.actions != size - 1), size, seed)

    counts, *views = workers.each(part, range(-1, n_views), vocabulary.encode(sample))
    stacked = View(*map(np.stack, zip(*views)))
    stacked.traits[:, vocabulary.codes(identified)] = 0
    parts = (*counts, *stacked, identified, trial.gamma[popular], np.array(rate))
    return Associations(*parts)


def _count_pairs(sample: Timelines, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cells = Tally.of(pair_features.pair_cells(sample.offsets, sample.actions, size))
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
