"""Which actions go together, from a bounded sample of the log: pair counts, and vectors for each action."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from switchingflow.corpus import Workers
from switchingflow.kernels import hashing, pair_features, rng, simd
from switchingflow.kernels.pair_features import N_COLUMNS, Pairs
from switchingflow.sequences import MAX_PIECE, NOT_COUNTED, Timelines
from switchingflow.tally import Tally
from switchingflow.vocabulary import Vocabulary

RANK, POWER_STEPS = 32, 6
WALK_WIDTH, WALK_CELLS = 256, 8_000_000
MAX_PAIRS = 4_000_000
N_FOLDS, FOLD_RUN = 3, 32
N_IDENTIFIED, N_TRAITS = 24, 4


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
    pair_counts: np.ndarray
    totals: np.ndarray
    # The next three are float16 [view, action, width]. View 0 saw the whole sample, view f all but fold f: a vector
    # cannot forget one event, so a counted event is looked at in the view that never saw it.
    tastes: np.ndarray
    walks: np.ndarray
    traits: np.ndarray
    # The classifier knows the most popular actions by id. It would learn their statistics by heart, and those shift
    # between the trial fit and the final one, so they are left out, or kept as they were in the trial.
    identified: np.ndarray
    identified_gamma: np.ndarray
    rate: np.ndarray  # the share of the log that the sample holds

    @cached_property
    def _pairs(self) -> Pairs:
        counts = np.vstack([self.pair_counts, np.zeros(N_COLUMNS)], dtype=np.float32)
        return Pairs(self.pair_keys, hashing.build_index(self.pair_keys), counts, self.totals.astype(np.float32))

    @cached_property
    def _vectors(self) -> list[np.ndarray]:
        return [self.tastes.astype(np.float32), self.walks.astype(np.float32)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Associations, tuple(self.save().values())

    def save(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def features(self, timelines: Timelines, seed: int) -> list[np.ndarray]:
        """For each target: pair features, similarities by taste and by walk, and its and its neighbours' traits."""
        t = timelines
        sampled = piece_draws(t.keys[t.owners], t.origins.astype(np.int64), seed) < self.rate
        t = t.changed(origins=np.where(sampled, t.origins, np.int32(NOT_COUNTED)))
        views = np.minimum(folds_of(t, seed), len(self.tastes) - 1)
        similar = [
            pair_features.similarities(vectors, views, t.offsets, t.actions, t.roles) for vectors in self._vectors
        ]
        targets = t.targets
        owners = t.owners[targets][:, None]
        nearby = targets[:, None] + np.arange(-2, 3)
        inside = (nearby >= t.offsets[owners]) & (nearby < t.offsets[owners + 1])
        traits = (
            self.traits.astype(np.float32)[views[targets][:, None], t.actions[nearby * inside]] * inside[:, :, None]
        )
        pairs = pair_features.pair_features(self._pairs, t.offsets, t.actions, t.origins, t.roles)
        return [pairs, *similar, traits.reshape(len(targets), -1)]


def learn(
    workers: Workers, sample: Timelines, vocabulary: Vocabulary, trial: Vocabulary, rate: float, n_views: int, seed: int
) -> Associations:
    """The pair counts and each view are separate tasks. `trial` is the vocabulary that the classifier is trained in."""
    size, popular = vocabulary.size, trial.by_popularity[:N_IDENTIFIED]

    def part(view: int, sample: Timelines) -> tuple[np.ndarray, ...]:
        if view < 0:
            return _count_pairs(sample, size)
        if len(popular) < N_IDENTIFIED:  # every action is identified
            return tuple(np.zeros((size, width), np.float16) for width in (simd.LANES, simd.LANES, N_TRAITS))
        return _vectors(sample, (folds_of(sample, seed) != view) & (sample.actions != size - 1), size, seed)

    (keys, counts, totals), *views = workers.each(part, range(-1, n_views), vocabulary.encode(sample))
    tastes, walks, traits = map(np.stack, zip(*views))
    traits[:, vocabulary.codes(trial.ids[popular])] = 0
    return Associations(
        keys, counts, totals, tastes, walks, traits, trial.ids[popular], trial.gamma[popular], np.array(rate)
    )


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
    return keys, counts, np.bincount(sample.actions, minlength=size)


def _vectors(sample: Timelines, seen: np.ndarray, size: int, seed: int) -> tuple[np.ndarray, ...]:
    """One view: tastes, walks and traits, from the events under the mask."""
    random = np.random.default_rng(seed)
    actions = sample.actions[seen]
    matrix = scipy.sparse.csr_array(
        (np.ones(len(actions), np.float32), (sample.owners[seen], actions)), (len(sample), size)
    )
    # Damped and scaled, so that neither busy users nor popular actions lead.
    matrix.data = np.log1p(matrix.data)
    by_user, by_action = (scipy.sparse.diags_array((matrix.sum(axis=axis) + 1) ** -0.5) for axis in (1, 0))
    matrix = scipy.sparse.csr_array(by_user @ matrix @ by_action)

    def step(vectors: np.ndarray) -> np.ndarray:
        """From actions to their users, and on to those users' actions."""
        return np.hstack([matrix.T @ (matrix @ vectors[:, i : i + 64]) for i in range(0, vectors.shape[1], 64)])

    # A randomised SVD, without its first component, which is popularity.
    basis = random.standard_normal((size, min(RANK + 16, size)), dtype=np.float32)
    for _ in range(POWER_STEPS):
        basis = scipy.linalg.qr(step(basis), mode="economic", check_finite=False)[0]
    image = step(basis)
    tastes = (image @ np.linalg.eigh(basis.T @ image)[1][:, ::-1])[:, 1 : RANK + 1]

    # Random projections of two steps keep the small neighbourhoods that a low rank loses.
    walks = random.standard_normal((size, max(min(WALK_WIDTH, WALK_CELLS // size, size // 8), 8)), dtype=np.float32)
    for _ in range(2):
        walks = step(walks)
        walks -= walks.mean(axis=0)

    # How late in a history an action comes, and how busy its users are: cheap signs of its age and its audience.
    lengths = np.repeat(sample.lengths, sample.lengths)[seen]
    lateness, activity = (sample.positions[seen] + 0.5) / lengths - 0.5, np.log(lengths)
    activity -= activity.sum() / max(len(activity), 1)
    support = np.bincount(actions, minlength=size) + 2
    traits = np.column_stack([np.bincount(actions, values, size) / support for values in (lateness, activity)])
    traits = np.hstack([traits, step(traits) / np.maximum(step(np.ones((size, 1))), 1e-9)])
    return _unit_rows(tastes), _unit_rows(walks), traits.astype(np.float16)


def _unit_rows(vectors: np.ndarray) -> np.ndarray:
    vectors = np.pad(vectors, ((0, 0), (0, simd.padded(max(vectors.shape[1], 1)) - vectors.shape[1])))
    return (vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)).astype(np.float16)
