"""Sequences drawn from a fitted SwitchingFlow model."""

import numpy as np

from switchingflow.kernels.flow.messages import Flow, preferences_of
from switchingflow.kernels.support.jit import kernel
from switchingflow.kernels.support.rng import pick, pick_cumulative, stream_of, uniform


@kernel
def simulate(
    flow: Flow,
    cumulative_base: np.ndarray,
    offsets: np.ndarray,
    keys: np.ndarray,
    states: np.ndarray,
    new_offsets: np.ndarray,
    salted: np.uint64,
) -> np.ndarray:
    """For each user, a new sequence; cumulative_base is [environments, actions]."""
    out, successors = np.empty(new_offsets[-1], np.int32), flow.successors
    for user in range(len(keys)):
        preferences = preferences_of(states, offsets[user], offsets[user + 1], flow.preference_prior)
        stream, z, action = stream_of(keys[user], salted), 0, 0
        for i in range(new_offsets[user + 1] - new_offsets[user]):
            if i == 0 or uniform(stream, 4 * i) < flow.hazard[z]:
                z, remaining = pick(preferences, uniform(stream, 4 * i + 1)), -1.0
            else:
                remaining = uniform(stream, 4 * i + 2) * (flow.departures[action, z] + flow.smoothing) - flow.smoothing
            if remaining <= 0:
                action = pick_cumulative(cumulative_base[z], uniform(stream, 4 * i + 3))
            else:
                for entry in range(successors.starts[action], successors.starts[action + 1]):
                    if successors.environments[entry] == z:
                        action = successors.others[entry]
                        remaining -= successors.counts[entry]
                        if remaining <= 0:
                            break
            out[new_offsets[user] + i] = action
    return out
