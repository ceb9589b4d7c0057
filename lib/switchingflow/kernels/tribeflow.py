"""TribeFlow. A window is B + 1 actions and shares its first with the window before; a state is its environment.

A repeat has a probability of its own, repeats[previous]. Any other next action x has probability
(1 - repeats[previous]) * psi_z(x) / (1 - psi_z(previous)). Repeats are not counted in psi.
"""

import math
from typing import NamedTuple

import numpy as np

from switchingflow.data.counts import FIXED_POINT
from switchingflow.data.sequences import MEMORY, NO_STATE, TARGET
from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.rng import pick, pick_cumulative, stream_of, uniform

PREFERENCE_MASS, ACTION_PRIOR = 50.0, 0.001


class Tribes(NamedTuple):
    counts: np.ndarray  # float64 [actions, environments]
    totals: np.ndarray
    repeats: np.ndarray
    window: int


@inline
def _window_of(i: int, window: int) -> int:
    """The window whose step leads to the event at place i; the first event belongs to the first window."""
    return max(i - 1, 0) // window


@inline
def _is_counted(actions: np.ndarray, start: int, t: int) -> bool:
    return t == start or actions[t] != actions[t - 1]


@kernel
def count(offsets: np.ndarray, actions: np.ndarray, states: np.ndarray, size: int, n_environments: int) -> np.ndarray:
    counts = np.zeros((size, n_environments), np.int32)
    for user in range(len(offsets) - 1):
        for t in range(offsets[user], offsets[user + 1]):
            counts[actions[t], states[t]] += _is_counted(actions, offsets[user], t)
    return counts


@inline
def _preferences(states: np.ndarray, window: int, n_environments: int) -> np.ndarray:
    """The prior plus the user's windows in each environment."""
    preferences = np.full(n_environments, PREFERENCE_MASS / n_environments)
    for state in states:
        if state != NO_STATE:
            preferences[state] += 1 / window
    return preferences


@inline
def _weigh_window(tribes: Tribes, actions: np.ndarray, first: int, last: int, opens: bool, weights: np.ndarray) -> None:
    """Multiplies in the steps into events first..last, and the draw of the first event if it opens the sequence."""
    mass = ACTION_PRIOR * len(tribes.counts)
    for t in range(first, last + 1):
        action, previous = actions[t], actions[max(t - 1, 0)]
        if opens and t == first:
            for z in range(len(weights)):
                weights[z] *= (tribes.counts[action, z] + ACTION_PRIOR) / (tribes.totals[z] + mass)
        else:
            for z in range(len(weights)):
                rest = tribes.totals[z] + mass - tribes.counts[previous, z] - ACTION_PRIOR
                moved = (1 - tribes.repeats[previous]) * (tribes.counts[action, z] + ACTION_PRIOR) / rest
                weights[z] *= tribes.repeats[previous] if action == previous else moved


@inline
def _add(tribes: Tribes, action: int, z: int, amount: float) -> None:
    tribes.counts[action, z] += amount
    tribes.totals[z] += amount


@kernel
def sweep(
    tribes: Tribes, offsets: np.ndarray, keys: np.ndarray, actions: np.ndarray, states: np.ndarray, salted: np.uint64
) -> tuple[np.ndarray, int]:
    """Collapsed Gibbs. Each user sees the others' counts as they were at the start, and `tribes` is left as found."""
    n_environments, drawn, log_likelihood = len(tribes.totals), states.copy(), 0
    for user in range(len(keys)):
        start, end = offsets[user], offsets[user + 1]
        stream, preferences = (
            stream_of(keys[user], salted),
            _preferences(states[start:end], tribes.window, n_environments),
        )
        first = start
        while first < end:
            last = min(max(first, start + 1) + tribes.window - 1, end - 1)
            for t in range(first, last + 1):
                _add(tribes, actions[t], drawn[t], -1.0 * _is_counted(actions, start, t))
                preferences[drawn[t]] -= 1 / tribes.window
            weights = preferences / preferences.sum()
            _weigh_window(tribes, actions, first, last, first == start, weights)
            log_likelihood += int(math.log(weights.sum() + 1e-300) * FIXED_POINT)
            z = pick(weights, uniform(stream, first - start))
            for t in range(first, last + 1):
                drawn[t] = z
                _add(tribes, actions[t], z, 1.0 * _is_counted(actions, start, t))
                preferences[z] += 1 / tribes.window
            first = last + 1
        for t in range(start, end):
            if _is_counted(actions, start, t):
                _add(tribes, actions[t], drawn[t], -1.0)
                _add(tribes, actions[t], states[t], 1.0)
    return drawn, log_likelihood


@kernel
def replacements(
    tribes: Tribes,
    offsets: np.ndarray,
    all_actions: np.ndarray,
    states: np.ndarray,
    roles: np.ndarray,
    candidates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Log-likelihoods of the one or two windows that hold each target, and its most probable environment."""
    n_environments, window, done = len(tribes.totals), tribes.window, 0
    out, environments = np.empty(candidates.shape), np.empty(len(candidates), np.int32)
    others, weights = np.empty((2, n_environments)), np.empty(n_environments)
    for user in range(len(offsets) - 1):
        start, end = offsets[user], offsets[user + 1]
        preferences = _preferences(states[start:end], window, n_environments)
        while start < end and roles[start] == MEMORY:
            start += 1
        actions = all_actions[start:end].copy()
        for i in range(len(actions)):
            if roles[start + i] != TARGET:
                continue
            action, state = actions[i], states[start + i]
            own = state != NO_STATE and _is_counted(actions, 0, i) and tribes.counts[action, state] >= 1
            if own:
                _add(tribes, action, state, -1.0)
            after = min(i + 1, len(actions) - 1)
            split = _window_of(after, window) != _window_of(i, window)
            # The steps of these windows that do not touch the target are the same for every candidate.
            for side in range(1 + split):
                number = _window_of(i, window) + side
                first, last = number * window + (number > 0), min((number + 1) * window, len(actions) - 1)
                for z in range(n_environments):
                    others[side, z] = preferences[z] - (z == state) / window
                _weigh_window(tribes, actions, first, min(last, i - 1), first == 0, others[side])
                _weigh_window(tribes, actions, max(first, after + 1), last, False, others[side])
            for j in range(-1, candidates.shape[1]):
                actions[i], product = action if j < 0 else candidates[done, j], 1.0
                for side in range(1 + split):
                    for z in range(n_environments):
                        weights[z] = others[side, z]
                    _weigh_window(tribes, actions, i + side, i + side if split else after, i + side == 0, weights)
                    product *= weights.sum()
                    if j < 0 and side == 0:
                        environments[done] = weights.argmax()
                if j >= 0:
                    out[done, j] = math.log(product + 1e-300)
            actions[i] = action
            if own:
                _add(tribes, action, state, 1.0)
            done += 1
    return out, environments


@kernel
def simulate(
    tribes: Tribes,
    cumulative: np.ndarray,
    offsets: np.ndarray,
    keys: np.ndarray,
    states: np.ndarray,
    new_offsets: np.ndarray,
    salted: np.uint64,
) -> np.ndarray:
    """`cumulative` is the running sum of psi, [environments, actions]."""
    out = np.empty(new_offsets[-1], np.int32)
    for user in range(len(keys)):
        stream, preferences = (
            stream_of(keys[user], salted),
            _preferences(states[offsets[user] : offsets[user + 1]], tribes.window, len(cumulative)),
        )
        action = 0
        for i in range(new_offsets[user + 1] - new_offsets[user]):
            psi = cumulative[pick(preferences, uniform(stream, 3 * _window_of(i, tribes.window)))]
            u = uniform(stream, 3 * i + 1)
            if i == 0:
                action = pick_cumulative(psi, u)
            elif uniform(stream, 3 * i + 2) >= tribes.repeats[action]:
                below = psi[action - 1] if action else 0.0
                u *= 1 - (psi[action] - below)
                action = pick_cumulative(psi, u if u < below else u + psi[action] - below)
            out[new_offsets[user] + i] = action
    return out
