"""Fits SwitchingFlow as the paper states it: flat Dirichlet rows, drawn anew each sweep, and 1 / N after a jump."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from switchingflow.kernels import gibbs, paper_gibbs, rng
from switchingflow.limits import check_model_size
from switchingflow.models.base import Training
from switchingflow.models.flow_counts import (
    KEPT_SWEEPS,
    Parameters,
    Steps,
    averaged_counts,
    first_notes,
    number_transitions,
    pushed,
)
from switchingflow.tally import FIXED_POINT, Table

GRID = [{"environments": 30, "jump_candidates": q} for q in (0.2, 0.05, 0.5)]
SWEEPS = 50


class Priors(NamedTuple):
    """A row of A is Dirichlet(a), rho is Beta(r, s), P_u is Dirichlet(taste)."""

    a: float = 0.01
    r: float = 1.0
    s: float = 1.0
    taste: float = 0.1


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
    width, q = settings.environments, settings.jump_candidates
    assert width and q
    priors = Priors(a=settings.smoothing / size) if settings.smoothing else Priors()
    steps, pairs = number_transitions(training.corpus, size, min_count=1)
    check_model_size(4 * max(len(pairs), size) * width)
    shape = (len(pairs) + 1, size, width)

    def count(block: Steps, notes: np.ndarray) -> tuple[Table, np.ndarray]:
        transitions, _, _, moves = gibbs.count(block.offsets, block.actions, block.rows, notes, *shape)
        return Table(transitions), moves[1]

    def count_current(block: Steps, start_anew: bool) -> tuple[np.ndarray, Any]:
        notes = first_notes(block, width, seed)[:, None] if start_anew else block.notes
        return notes, count(block, np.ascontiguousarray(notes[:, 0]))

    def sweep(block: Steps, shared: tuple[np.ndarray, np.ndarray, int]) -> tuple[np.ndarray, Any]:
        log_steps, rho, number = shared
        current, salt = np.ascontiguousarray(block.notes[:, 0]), rng.salt(seed, "sweep", number)
        drawn, stays, evidence = paper_gibbs.sweep(
            block.offsets, block.keys, block.rows, current, log_steps, rho, q, priors.taste, size, salt
        )
        n_older = max(min(KEPT_SWEEPS, (last + 1) // 2) - 1 - (last - number), 0)
        return pushed(block.notes, drawn, n_older), (*count(block, drawn), stays, evidence, block.n_events)

    progress = steps.resume() or {"done": 0, "stays": np.zeros(width), "trace": []}
    stays, training.trace = progress["stays"], progress["trace"]
    transitions, jumps = steps.advance(count_current, not progress["done"])
    for number in range(progress["done"] + 1, last + 1):
        random = np.random.default_rng([seed, number])
        log_steps = draw_log_steps(transitions.values, pairs // size, size, priors.a, random)
        rho = draw_rho(jumps, stays, priors, random)
        transitions, jumps, stays, evidence, n_events = steps.advance(sweep, (log_steps, rho, number))
        training.report(number, evidence / FIXED_POINT / n_events)
        steps.checkpoint({"done": number, "stays": stays, "trace": training.trace})

    training.corpus = steps
    return Parameters(
        *averaged_counts(steps, size, width),
        rho=(priors.r + jumps) / (priors.r + priors.s + jumps + stays),
        q=q,
        shares=np.full(width, 1 / width),
        taste_mass=priors.taste * width,
        smoothing=priors.a * size,
        base_mass=0.0,
    )
