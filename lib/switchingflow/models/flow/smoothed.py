"""Fits the default SwitchingFlow model: smoothed by per-environment action distributions, with A integrated out."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from switchingflow.data.counts import FIXED_POINT, PackedCounts
from switchingflow.data.sequences import offsets_of
from switchingflow.kernels.flow import gibbs
from switchingflow.kernels.support import rng, simd
from switchingflow.limits import check_model_size
from switchingflow.models.base import Training
from switchingflow.models.flow.counts import (
    KEPT_SWEEPS,
    Parameters,
    Steps,
    averaged_counts,
    first_states,
    number_transitions,
    pushed,
)

GRID = [{"environments": n_environments} for n_environments in (64, 32, 8)]
# The priors that the chain runs under. Those for scoring are tuned from here.
SMOOTHING = 20.0
Q = 0.5
PREFERENCE_MASS = 1.0
MAX_SWEEPS = 50  # as in the paper
FLAT_SPAN = 5  # sweeps, since one alone is too noisy to show a gain
FLAT_GAIN = 0.002  # of the log-likelihood over that span, under which the chain has settled
FOLD_IN_SWEEPS = 2  # for the held-out events to find their environments before counts are kept


class Conditionals(NamedTuple):
    """The arguments of `gibbs.sweep` that every block shares."""

    transitions: csr_array
    departures: PackedCounts
    arrivals: PackedCounts
    prior_arrivals: np.ndarray
    arrival_scale: np.ndarray
    hazard: np.ndarray
    preference_prior: np.ndarray
    smoothing: float
    salt: np.uint64


def _priors(training: Training) -> Parameters:
    settings = training.settings
    assert settings.environments
    n_environments, none = settings.environments, np.empty(0)
    return Parameters(
        *(none, none, none),
        rho=np.zeros(n_environments),
        q=settings.jump_candidates or Q,
        shares=none,
        preference_mass=PREFERENCE_MASS,
        smoothing=settings.smoothing or SMOOTHING,
        base_mass=max(0.05 * training.vocabulary.size, 5.0),
    )


def _final_sweeps(sweeps: int | None) -> int:
    """How many of the chain's sweeps come after the held-out events have joined it."""
    return min(FOLD_IN_SWEEPS + KEPT_SWEEPS, max(sweeps // 2, 1) if sweeps else MAX_SWEEPS)


def fit(training: Training) -> Parameters:
    sweeps = training.settings.sweeps
    if sweeps and training.validation is not None:
        sweeps = max(sweeps - _final_sweeps(sweeps), 1)
    return _sample(training, _priors(training), sweeps, anew=True)


def resume(training: Training, previous: Parameters) -> Parameters:
    """Continues the chain of the held-out fit, now over every event."""
    # The chain keeps the priors that it ran under; the tuned ones are for scoring.
    sampled = _sample(training, _priors(training), _final_sweeps(training.settings.sweeps), anew=False)
    return sampled._replace(
        q=previous.q,
        smoothing=previous.smoothing,
        preference_mass=previous.preference_mass,
        base_mass=previous.base_mass,
    )


def _sample(training: Training, priors: Parameters, sweeps: int | None, anew: bool) -> Parameters:
    size, n_environments, seed = training.vocabulary.size, priors.n_environments, training.settings.seed
    check_model_size(4 * size * simd.padded(n_environments))
    # Leaving its own count out empties the row of a transition that occurs once, so it needs none.
    steps, pairs = number_transitions(training.corpus, size, min_count=2)
    shape = (len(pairs) + 1, size, simd.padded(n_environments))
    check_model_size(4 * shape[0] * shape[2])
    row_targets = np.append(0, pairs % size)

    def count_current(block: Steps, start_anew: bool) -> tuple[np.ndarray, Any]:
        states = first_states(block, n_environments, seed)[:, None] if start_anew else block.states
        return states, count_block(block, np.ascontiguousarray(states[:, 0]), shape)

    progress = steps.resume() or {"done": 0, "last": sweeps or MAX_SWEEPS, "trace": []}
    done, last, training.trace = progress["done"], progress["last"], progress["trace"]
    counts = steps.advance(count_current, anew and not done)
    while done < last:
        done += 1
        shared = conditionals(
            counts, row_targets, priors, training.vocabulary.gamma, rng.salt(seed, f"sweep {anew}", done)
        )
        n_older = max(
            min(KEPT_SWEEPS, (last + 1) // 2 if anew else max(last - FOLD_IN_SWEEPS, 1)) - 1 - (last - done), 0
        )
        counts, log_likelihood, n_events = steps.advance(sweep_block, (shared, n_older))
        training.report(done, log_likelihood / FIXED_POINT / n_events, last)
        if not sweeps and done >= 2 * KEPT_SWEEPS and training.is_flat(FLAT_SPAN, FLAT_GAIN):
            last = min(last, done + KEPT_SWEEPS)
        steps.checkpoint({"done": done, "last": last, "trace": training.trace})

    cells, mean_counts, jump_targets = averaged_counts(steps, size, n_environments)
    training.corpus = steps
    *_, moves = counts
    rho, shares = _rho_and_shares(moves[:, :n_environments], priors.q)
    return priors._replace(cells=cells, counts=mean_counts, jump_targets=jump_targets, rho=rho, shares=shares)


def _rho_and_shares(moves: np.ndarray, q: float) -> tuple[np.ndarray, np.ndarray]:
    entered, left, stayed = moves
    # The prior keeps jumps possible at the start, when no user has made one.
    overall = max((left.sum() + 1) / (left.sum() + stayed.sum() + 10), 0.01 if left.sum() else 0.1)
    hazard = (left + 20 * overall) / (left + stayed + 20) if left.sum() else np.full(len(left), overall)
    return np.clip(hazard / q, 1e-3, 0.95), (entered + 1) / (entered + 1).sum()


def conditionals(
    counts: Any, row_targets: np.ndarray, priors: Parameters, gamma: np.ndarray, salt: np.uint64
) -> Conditionals:
    transitions, departures, arrivals, moves = counts
    cells = np.repeat(row_targets * moves.shape[1], np.diff(transitions.indptr)) + transitions.indices
    distinct = np.bincount(cells, minlength=arrivals.values.size).reshape(arrivals.values.shape)
    arrived = arrivals.values + distinct.astype(np.int32)
    rho, shares = _rho_and_shares(moves[:, : priors.n_environments], priors.q)
    padding = (0, moves.shape[1] - priors.n_environments)
    return Conditionals(
        transitions,
        departures,
        PackedCounts(arrived),
        # Wide enough apart from a count that float32 keeps it when the event's own is taken out.
        np.maximum(priors.base_mass * gamma, 1e-5).astype(np.float32),
        (1 / (arrived.sum(axis=0) + priors.base_mass)).astype(np.float32),
        np.pad(priors.q * rho, padding).astype(np.float32),
        np.pad(priors.preference_mass * shares, padding).astype(np.float32),
        priors.smoothing,
        salt,
    )


def count_block(block: Steps, states: np.ndarray, shape: tuple[int, int, int]) -> tuple[Any, ...]:
    """Only this block's rows of the transition table are ever dense."""
    n_rows, size, width = shape
    own, *tables, moves = gibbs.count(
        block.offsets, block.actions, block.rows, states, len(block.table_rows), size, width
    )
    cells = np.flatnonzero(own != 0).astype(np.int32)
    rows, columns = np.divmod(cells, np.int32(width))
    starts = offsets_of(np.bincount(block.table_rows[rows], minlength=n_rows)).astype(np.int32)
    return csr_array((own.ravel()[cells], columns, starts), (n_rows, width)), *map(PackedCounts, tables), moves


def sweep_block(block: Steps, shared: tuple[Conditionals, int]) -> tuple[np.ndarray, Any]:
    given, n_older = shared
    drawn, log_likelihood = gibbs.sweep(
        block.offsets,
        block.keys,
        block.actions,
        block.rows,
        np.ascontiguousarray(block.states[:, 0]),
        given.transitions[block.table_rows].toarray(),
        given.departures.values,
        given.arrivals.values.astype(np.float32) + given.prior_arrivals[:, None],
        *given[4:],
    )
    shape = (given.transitions.shape[0], len(given.departures.values), len(given.hazard))
    return pushed(block.states, drawn, n_older), (count_block(block, drawn, shape), log_likelihood, block.n_events)
