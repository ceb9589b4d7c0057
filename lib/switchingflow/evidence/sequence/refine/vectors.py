"""Vectors and traits that describe each action, from who takes it and from what comes before and after it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csr_array as Matrix

from switchingflow.data.sequences import Timelines
from switchingflow.kernels.features.pair_features import UNIT
from switchingflow.kernels.support import simd

AUDIENCE_RANK = 32  # one vector instruction's worth of bytes, and enough for broad tastes
STEP_RANK = 64  # steps have finer structure than audiences
WALK_WIDTH = 256  # a random projection of this width gets a cosine right to about 0.06
MOST_CELLS = 8_000_000  # of one table, which every worker holds four views of
POWER_STEPS = 6  # of the randomised SVD; the singular values of a log fall slowly
STEP_WEIGHTS = (1.0, 0.5, 0.25)  # by distance
TRAITS = ("precedence", "lateness", "activity", "shared_lateness", "shared_activity")


class View(NamedTuple):
    """Tables with a row for each action. The traits are float32, and the others int8 of length UNIT or zero."""

    audiences: np.ndarray
    walks: np.ndarray
    sources: np.ndarray  # b tends to follow a if sources[a] is like sinks[b]
    sinks: np.ndarray
    traits: np.ndarray

    @classmethod
    def blank(cls, size: int) -> View:
        nothing = np.zeros((size, simd.LANES), np.int8)
        return cls(nothing, nothing, nothing, nothing, np.zeros((size, len(TRAITS)), np.float32))


def learn_view(sample: Timelines, seen: np.ndarray, size: int, seed: int) -> View:
    """From the events under the mask."""
    random, actions = np.random.default_rng(seed), sample.actions[seen]
    users = _scaled(_damped(np.ones(len(actions)), sample.owners[seen], actions, (len(sample), size)))
    steps = _steps(sample, seen, size)

    def through_users(vectors: np.ndarray) -> np.ndarray:
        """From actions to their users, and on to those users' actions."""
        return _gram_product(users, vectors)

    def affordable(width: int) -> int:
        return max(min(width, MOST_CELLS // size, size // 8), simd.LANES)

    audiences = through_users(_singular_vectors(users, AUDIENCE_RANK, random))
    scaled_steps = _scaled(steps)
    sources = scaled_steps @ _singular_vectors(scaled_steps, affordable(STEP_RANK), random)

    # Random projections of two steps keep the small neighbourhoods that a low rank loses.
    walks = random.standard_normal((size, affordable(WALK_WIDTH)), dtype=np.float32)
    for _ in range(2):
        walks = through_users(walks)
        walks -= walks.mean(axis=0)

    # How late in a history an action comes, and how busy its users are: cheap signs of its age and its audience.
    lengths = np.repeat(sample.lengths, sample.lengths)[seen]
    lateness, activity = (sample.positions[seen] + 0.5) / lengths - 0.5, np.log(lengths)
    activity -= activity.sum() / max(len(activity), 1)
    support = np.bincount(actions, minlength=size) + 2
    own = np.column_stack([np.bincount(actions, values, size) / support for values in (lateness, activity)])
    shared = through_users(own) / np.maximum(through_users(np.ones((size, 1))), 1e-9)
    traits = np.column_stack([precedence(steps), own, shared]).astype(np.float32)
    sinks = scaled_steps.T @ sources
    return View(_unit_rows(audiences), _unit_rows(walks), _unit_rows(sources), _unit_rows(sinks), traits)


def precedence(steps: Matrix) -> np.ndarray:
    """Places actions on one line so that each step leads about one unit along it, by ridge regression."""
    links = steps + steps.T
    diagonal = links.sum(axis=1) + 0.5
    system = (scipy.sparse.diags_array(diagonal) - links).astype(np.float64)
    gains = steps.sum(axis=0) - steps.sum(axis=1)
    return scipy.sparse.linalg.cg(system, gains, maxiter=60, M=scipy.sparse.diags_array(1 / diagonal))[0]


def _steps(sample: Timelines, seen: np.ndarray, size: int) -> Matrix:
    """[a, b]: how often b comes soon after another action a."""
    actions, positions, parts = sample.actions, sample.positions, []
    for distance, weight in enumerate(STEP_WEIGHTS, 1):
        later = np.flatnonzero(seen & (positions >= distance))
        later = later[seen[later - distance] & (actions[later] != actions[later - distance])]
        parts.append((np.full(len(later), weight), actions[later - distance], actions[later]))
    weights, firsts, seconds = map(np.concatenate, zip(*parts))
    return _damped(weights, firsts, seconds, (size, size))


def _damped(weights: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Matrix:
    return Matrix((weights.astype(np.float32), (rows, columns)), shape).log1p()


def _scaled(matrix: Matrix) -> Matrix:
    """So that neither busy users nor popular actions lead."""
    by_row, by_column = (scipy.sparse.diags_array((matrix.sum(axis=axis) + 1) ** -0.5) for axis in (1, 0))
    return Matrix(by_row @ matrix @ by_column)


def _gram_product(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    """A few columns at a time, which bounds the product in between."""
    return np.hstack([matrix.T @ (matrix @ vectors[:, i : i + 64]) for i in range(0, vectors.shape[1], 64)])


def _singular_vectors(matrix: Matrix, rank: int, random: np.random.Generator) -> np.ndarray:
    """The right ones, by a randomised SVD, without the first, which is popularity."""
    basis = random.standard_normal((matrix.shape[1], min(rank + 16, matrix.shape[1])), dtype=np.float32)
    for _ in range(POWER_STEPS):
        basis = scipy.linalg.qr(_gram_product(matrix, basis), mode="economic", check_finite=False)[0]
    return (basis @ np.linalg.eigh(basis.T @ _gram_product(matrix, basis))[1][:, ::-1])[:, 1 : rank + 1]


def _unit_rows(vectors: np.ndarray) -> np.ndarray:
    vectors = np.pad(vectors, ((0, 0), (0, simd.padded(max(vectors.shape[1], 1)) - vectors.shape[1])))
    return np.rint(UNIT * vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)).astype(np.int8)
