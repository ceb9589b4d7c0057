"""Fits SwitchingFlow as the paper states it: flat Dirichlet rows, drawn anew each sweep, and 1 / N after a jump."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from switchingflow.data.counts import FIXED_POINT, PackedCounts
from switchingflow.kernels.flow import gibbs, paper_gibbs
from switchingflow.kernels.support import rng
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

GRID = [{"environments": 30, "jump_candidates": q} for q in (0.2, 0.05, 0.5)]
SWEEPS = 50


class Priors(NamedTuple):
    """A row of A is Dirichlet(a), rho is Beta(r, s), P_u is Dirichlet(preferences)."""

    a: float = 0.01
    r: float = 1.0
    s: float = 1.0
    preferences: float = 0.1


def draw_log_steps(
    counts: np.ndarray, sources: np.ndarray, size: int, a: float, random: np.random.Generator
) -> np.ndarray:
    """Equation 3 for the transitions that occur: a Gamma for each, and one for the rest of its row.

    Row 0 of `counts` and of the result is unused; `sources` ascends.
    """

    def log_gamma(shape: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(random.standard_gamma(shape + 1)) - random.standard_exponential(shape.shape) / shape

    out = np.zeros(counts.shape, np.float32)
    _, firsts, lengths = np.unique(sources, return_index=True, return_counts=True)
    for z in range(counts.shape[1] if len(sources) else 0):
        cells = log_gamma(counts[1:, z] + a)
        totals = np.logaddexp(np.logaddexp.reduceat(cells, firsts), log_gamma(a * (size - lengths)))
        out[1:, z] = cells - np.repeat(totals, lengths)
    return out


def draw_rho(jumps: np.ndarray, stays: np.ndarray, priors: Priors, random: np.random.Generator) -> np.ndarray:
    """From the candidates in each environment that jumped, and those that did not."""
    return random.beta(priors.r + jumps, priors.s + stays)


def fit(training: Training) -> Parameters:
    settings = training.settings
    size, seed, last = training.vocabulary.size, settings.seed, settings.sweeps or SWEEPS
    n_environments, q = settings.environments, settings.jump_candidates
    assert n_environments and q
    priors = Priors(a=settings.smoothing / size) if settings.smoothing else Priors()
    steps, pairs = number_transitions(training.corpus, size, min_count=1)
    check_model_size(4 * max(len(pairs), size) * n_environments)
    shape = (len(pairs) + 1, size, n_environments)

    def count(block: Steps, rows: np.ndarray, states: np.ndarray) -> tuple[PackedCounts, np.ndarray]:
        transitions, _, _, moves = gibbs.count(block.offsets, block.actions, rows, states, *shape)
        return PackedCounts(transitions), moves[gibbs.LEFT]

    def count_current(block: Steps, start_anew: bool) -> tuple[np.ndarray, Any]:
        states = first_states(block, n_environments, seed)[:, None] if start_anew else block.states
        return states, count(block, block.table_rows[block.rows], np.ascontiguousarray(states[:, 0]))

    def sweep(block: Steps, shared: tuple[np.ndarray, np.ndarray, int]) -> tuple[np.ndarray, Any]:
        (log_steps, rho, number), rows = shared, block.table_rows[block.rows]
        current, salt = np.ascontiguousarray(block.states[:, 0]), rng.salt(seed, "sweep", number)
        drawn, stays, evidence = paper_gibbs.sweep(
            block.offsets,
            block.keys,
            rows,
            current,
            log_steps,
            rho,
            q,
            priors.preferences,
            size,
            salt,
        )
        n_older = max(min(KEPT_SWEEPS, (last + 1) // 2) - 1 - (last - number), 0)
        return pushed(block.states, drawn, n_older), (*count(block, rows, drawn), stays, evidence, block.n_events)

    progress = steps.resume() or {"done": 0, "stays": np.zeros(n_environments), "trace": []}
    stays, training.trace = progress["stays"], progress["trace"]
    transitions, jumps = steps.advance(count_current, not progress["done"])
    for number in range(progress["done"] + 1, last + 1):
        random = np.random.default_rng([seed, number])
        log_steps = draw_log_steps(transitions.values, pairs // size, size, priors.a, random)
        rho = draw_rho(jumps, stays, priors, random)
        transitions, jumps, stays, evidence, n_events = steps.advance(sweep, (log_steps, rho, number))
        training.report(number, evidence / FIXED_POINT / n_events, last)
        steps.checkpoint({"done": number, "stays": stays, "trace": training.trace})

    training.corpus = steps
    return Parameters(
        *averaged_counts(steps, size, n_environments),
        rho=(priors.r + jumps) / (priors.r + priors.s + jumps + stays),
        q=q,
        shares=np.full(n_environments, 1 / n_environments),
        preference_mass=priors.preferences * n_environments,
        smoothing=priors.a * size,
        base_mass=0.0,
    )
