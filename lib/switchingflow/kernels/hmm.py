"""A hidden Markov model with categorical emissions; `emissions` is [actions, states]."""

import math

import numpy as np

from switchingflow.data.counts import FIXED_POINT
from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.rng import pick, pick_cumulative, stream_of, uniform


@inline
def forward_backward(
    start: np.ndarray, moves: np.ndarray, emissions: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """P(state | earlier events), the scaled likelihood of the later events, and P(event | earlier events)."""
    n, n_environments = len(actions), len(start)
    predicted, backward, evidence = np.zeros((n + 1, n_environments)), np.ones((n, n_environments)), np.zeros(n)
    onward = np.empty(n_environments)
    for z in range(n_environments):
        predicted[0, z] = start[z]
    for t in range(n):
        for z in range(n_environments):
            evidence[t] += predicted[t, z] * emissions[actions[t], z]
        for z in range(n_environments):
            filtered = predicted[t, z] * emissions[actions[t], z] / evidence[t]
            for after in range(n_environments):
                predicted[t + 1, after] += filtered * moves[z, after]
    for t in range(n - 2, -1, -1):
        for z in range(n_environments):
            onward[z] = emissions[actions[t + 1], z] * backward[t + 1, z] / evidence[t + 1]
        for z in range(n_environments):
            total = 0.0
            for after in range(n_environments):
                total += moves[z, after] * onward[after]
            backward[t, z] = total
    return predicted, backward, evidence


@kernel
def expected_counts(
    start: np.ndarray, moves: np.ndarray, emissions: np.ndarray, offsets: np.ndarray, all_actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The E step, in fixed point: counts of starts, moves and emissions, and the log-likelihood."""
    n_environments = len(start)
    starts, moved, emitted = (
        np.zeros(n_environments, np.int64),
        np.zeros(moves.shape, np.int64),
        np.zeros(emissions.shape, np.int64),
    )
    pairs, onward, log_likelihood = np.empty(moves.shape), np.empty(n_environments), 0
    for user in range(len(offsets) - 1):
        actions = all_actions[offsets[user] : offsets[user + 1]]
        predicted, backward, evidence = forward_backward(start, moves, emissions, actions)
        pairs[:] = 0
        for t in range(len(actions)):
            log_likelihood += int(math.log(evidence[t]) * FIXED_POINT)
            for z in range(n_environments):
                onward[z] = emissions[actions[t], z] * backward[t, z] / evidence[t]
                share = np.int64(predicted[t, z] * onward[z] * FIXED_POINT + 0.5)
                emitted[actions[t], z] += share
                starts[z] += share * (t == 0)
            for z in range(n_environments if t else 0):
                filtered = predicted[t - 1, z] * emissions[actions[t - 1], z] / evidence[t - 1]
                for after in range(n_environments):
                    pairs[z, after] += filtered * onward[after]
        for z in range(n_environments):
            for after in range(n_environments):
                moved[z, after] += np.int64(pairs[z, after] * moves[z, after] * FIXED_POINT + 0.5)
    return starts, moved, emitted, log_likelihood


@kernel
def states_given_others(
    start: np.ndarray, moves: np.ndarray, emissions: np.ndarray, offsets: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    """[events, states], proportional to P(state | every other event)."""
    out = np.empty((len(actions), len(start)))
    for user in range(len(offsets) - 1):
        predicted, backward, _ = forward_backward(start, moves, emissions, actions[offsets[user] : offsets[user + 1]])
        for t in range(len(backward)):
            for z in range(len(start)):
                out[offsets[user] + t, z] = predicted[t, z] * backward[t, z]
    return out


@kernel
def log_dots(weights: np.ndarray, table: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """log(weights[i] . table[candidates[i, j]])."""
    out = np.empty(candidates.shape)
    for i in range(len(candidates)):
        for j in range(candidates.shape[1]):
            total, row = 0.0, table[candidates[i, j]]
            for z in range(len(row)):
                total += weights[i, z] * row[z]
            out[i, j] = math.log(total)
    return out


@kernel
def viterbi(
    log_start: np.ndarray, log_moves: np.ndarray, log_emissions: np.ndarray, offsets: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    n_environments, states = len(log_start), np.empty(len(actions), np.int32)
    for user in range(len(offsets) - 1):
        first, n = offsets[user], offsets[user + 1] - offsets[user]
        best, came_from = np.full((n, n_environments), -np.inf), np.zeros((n, n_environments), np.int32)
        for t in range(n):
            for z in range(n_environments):
                if t == 0:
                    best[t, z] = log_start[z]
                for before in range(n_environments if t else 0):
                    if best[t - 1, before] + log_moves[before, z] > best[t, z]:
                        best[t, z], came_from[t, z] = best[t - 1, before] + log_moves[before, z], before
                best[t, z] += log_emissions[actions[first + t], z]
        for t in range(n - 1, -1, -1):
            states[first + t] = best[t].argmax() if t == n - 1 else came_from[t + 1, states[first + t + 1]]
    return states


@kernel
def simulate(
    start: np.ndarray,
    moves: np.ndarray,
    cumulative: np.ndarray,
    keys: np.ndarray,
    offsets: np.ndarray,
    salted: np.uint64,
) -> np.ndarray:
    """`cumulative` is the running sum of each state's emissions, [states, actions]."""
    out = np.empty(offsets[-1], np.int32)
    for user in range(len(keys)):
        stream, z = stream_of(keys[user], salted), 0
        for i in range(offsets[user + 1] - offsets[user]):
            z = pick(moves[z] if i else start, uniform(stream, 2 * i))
            out[offsets[user] + i] = pick_cumulative(cumulative[z], uniform(stream, 2 * i + 1))
    return out
