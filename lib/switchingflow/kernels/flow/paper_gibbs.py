"""The paper's Gibbs sampler (section 4.4.1): draws of P_u, of the candidates C, and of J and Z by FFBS."""

import math

import numpy as np

from switchingflow.data.counts import FIXED_POINT
from switchingflow.kernels.support.jit import inline_kernel, kernel
from switchingflow.kernels.support.rng import log_gamma_draw, mix, pick, stream_of, uniform


@inline_kernel
def draw_candidates(states: np.ndarray, rho: np.ndarray, q: float, stream: np.uint64) -> np.ndarray:
    """Table 1."""
    candidates = np.ones(len(states), np.bool_)
    for t in range(1, len(states)):
        if not states[t] & 1:
            rate = q * rho[states[t - 1] >> 1]
            candidates[t] = uniform(stream, t) < (q - rate) / (1 - rate)
    return candidates


@inline_kernel
def draw_path(
    rows: np.ndarray,
    candidates: np.ndarray,
    log_steps: np.ndarray,
    rho: np.ndarray,
    preferences: np.ndarray,
    n_actions: int,
    stream: np.uint64,
) -> tuple[np.ndarray, float]:
    """Notes drawn given C, and log P(x | C). log_steps[rows[t], z] is log A(z, x[t - 1], x[t])."""
    n_environments = len(rho)
    starts = np.flatnonzero(candidates)
    filtered, jumped = np.zeros((len(starts), n_environments)), np.zeros((len(starts), n_environments))
    log_mass = np.empty(n_environments)
    log_likelihood = 0.0
    for i in range(len(starts)):
        leaving = 0.0 if i else 1.0
        for z in range(n_environments if i else 0):
            leaving += filtered[i - 1, z] * rho[z]
        for z in range(n_environments):
            by_jump = leaving * preferences[z] / n_actions
            by_stay = (
                filtered[i - 1, z] * (1 - rho[z]) * math.exp(np.float64(log_steps[rows[starts[i]], z])) if i else 0.0
            )
            jumped[i, z] = by_jump / (by_jump + by_stay) if by_stay > 0 else 1.0
            log_mass[z] = math.log(by_jump + by_stay + 1e-300)
        for t in range(starts[i] + 1, starts[i + 1] if i + 1 < len(starts) else len(rows)):
            for z in range(n_environments):
                log_mass[z] += log_steps[rows[t], z]
        top = log_mass.max()
        for z in range(n_environments):
            filtered[i, z] = math.exp(log_mass[z] - top)
        total = filtered[i].sum()
        for z in range(n_environments):
            filtered[i, z] /= total
        log_likelihood += top + math.log(total)

    states = np.empty(len(rows), np.uint16)
    z, end = pick(filtered[-1], uniform(stream, 0)), len(rows)
    for i in range(len(starts) - 1, -1, -1):
        states[starts[i] : end] = 2 * z
        end = starts[i]
        if uniform(stream, 2 * i + 1) < jumped[i, z]:
            states[end] += 1
            if i:
                for before in range(n_environments):
                    log_mass[before] = filtered[i - 1, before] * rho[before]
                z = pick(log_mass, uniform(stream, 2 * i + 2))
    return states, log_likelihood


@kernel
def sweep(
    offsets: np.ndarray,
    keys: np.ndarray,
    rows: np.ndarray,
    states: np.ndarray,
    log_steps: np.ndarray,
    rho: np.ndarray,
    q: float,
    preference_prior: float,
    n_actions: int,
    salted: np.uint64,
) -> tuple[np.ndarray, np.ndarray, int]:
    """New states, the candidates in each environment that did not jump, and the fixed-point log-likelihood."""
    n_environments = len(rho)
    drawn = np.empty(len(rows), np.uint16)
    stays = np.zeros(n_environments, np.int64)
    preferences = np.empty(n_environments)
    log_likelihood = 0
    for user in range(len(keys)):
        start, end = offsets[user], offsets[user + 1]
        stream = stream_of(keys[user], salted)
        preferences[:] = preference_prior
        for t in range(start, end):
            preferences[states[t] >> 1] += states[t] & 1
        for z in range(n_environments):
            preferences[z] = log_gamma_draw(preferences[z], mix(stream ^ np.uint64(z + 2)))
        top = preferences.max()
        for z in range(n_environments):
            preferences[z] = math.exp(preferences[z] - top)
        total = preferences.sum()
        for z in range(n_environments):
            preferences[z] /= total
        candidates = draw_candidates(states[start:end], rho, q, mix(stream))
        path, evidence = draw_path(
            rows[start:end], candidates, log_steps, rho, preferences, n_actions, mix(stream ^ np.uint64(1))
        )
        for t in range(end - start):
            drawn[start + t] = path[t]
            stays[path[t] >> 1] += candidates[t] and not path[t] & 1
        log_likelihood += int(evidence * FIXED_POINT)
    return drawn, stays, log_likelihood
