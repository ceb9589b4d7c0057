"""SwitchingFlow's forward and backward passes, reduced to five vectors per event.

With p and n the neighbours of an event, c the transition counts and r(a) = 1 / (departures of a + k), the likelihood
of the whole sequence with action a in the event's place is proportional to

    L(a) = sum over z of (S c(p, a) + U B(a)) * (r(a) (V + W c(a, n)) + G)

An event that the model has counted is taken out of those counts first.
"""

import math
from typing import NamedTuple

import numpy as np

from switchingflow.data.sequences import MEMORY, NO_STATE, TARGET
from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.rng import lower_bound
from switchingflow.kernels.support.simd import prefetch, prefetch_row

S, U, V, W, G = range(5)
PREVIOUS, OBSERVED, NEXT = range(3)
# The planes of the scratch array `work`, each [events, environments].
CELL, BASE, SCALE, OWN, FORWARD, BACKWARD, N_PLANES = range(7)
EVIDENCE = BACKWARD  # the forward pass borrows its first column
LEAD, AHEAD = 32, 3
IN_SAMPLE_SPAN, IN_SAMPLE_MARGIN = 64, 16
F = np.float32


class Sparse(NamedTuple):
    """Transition counts by one end: entries starts[a]:starts[a + 1] ascend by (other end, environment)."""

    starts: np.ndarray
    others: np.ndarray
    environments: np.ndarray
    counts: np.ndarray


class Flow(NamedTuple):
    """A fitted model. Tables are float32 [actions, environments]."""

    successors: Sparse
    departures: np.ndarray
    base: np.ndarray  # B
    base_floor: np.ndarray  # [actions]: the prior's part of B, in counts
    base_scale: np.ndarray  # [environments]: what one count adds to B; zero if B is not learned
    hazard: np.ndarray  # q * rho
    preference_prior: np.ndarray
    smoothing: np.float32  # k


class Messages(NamedTuple):
    """What `messages` returns."""

    vectors: np.ndarray  # [targets, (S, U, V, W, G), environments]
    observed: np.ndarray  # [targets]: L of the observed action
    triples: np.ndarray  # [targets, (PREVIOUS, OBSERVED, NEXT)]
    environments: np.ndarray  # [targets]


@inline
def read_cell(table: Sparse, action: int, other: int, out: np.ndarray) -> None:
    out[:] = 0
    end = table.starts[action + 1]
    entry = lower_bound(table.others, table.starts[action], end, other)
    while entry < end and table.others[entry] == other:
        out[table.environments[entry]] = table.counts[entry]
        entry += 1


@inline
def _add_jumps(states: np.ndarray, start: int, end: int, weight: float, preferences: np.ndarray) -> None:
    for t in range(start, end):
        for sample in range(states.shape[1]):
            if states[t, sample] != NO_STATE and states[t, sample] & 1:
                preferences[states[t, sample] >> 1] += weight


@inline
def preferences_of(states: np.ndarray, start: int, end: int, preference_prior: np.ndarray) -> np.ndarray:
    """P_u before normalising: the prior plus the user's jumps, averaged over the kept sweeps."""
    preferences = preference_prior.astype(np.float64)
    _add_jumps(states, start, end, 1 / max(states.shape[1], 1), preferences)
    return preferences


@inline
def _read_span(
    flow: Flow,
    actions: np.ndarray,
    states: np.ndarray,
    history_index: np.ndarray,
    low: int,
    high: int,
    floor: int,
    work: np.ndarray,
) -> None:
    """For each event, without its own counts: CELL c(p, x), BASE B(x), SCALE r(p), OWN its share of c(p, x)."""
    n_environments, share = len(flow.hazard), F(1 / max(states.shape[1], 1))
    for t in range(low, high):
        upcoming = actions[min(t + AHEAD, len(actions) - 1)]
        prefetch_row(flow.base, upcoming)
        prefetch_row(flow.departures, upcoming)
        prefetch(flow.successors.starts, upcoming)
        cell, base, scale, own = work[CELL, t - low], work[BASE, t - low], work[SCALE, t - low], work[OWN, t - low]
        action, previous = actions[t], actions[max(t - 1, floor)]
        read_cell(flow.successors, previous, action, cell)
        for z in range(n_environments):
            own[z], base[z] = 0, flow.base[action, z]
        if history_index[t] >= 0:
            adjacent = t > floor and history_index[t - 1] >= 0 and history_index[t] == history_index[t - 1] + 1
            for sample in range(states.shape[1]):
                state = states[t, sample]
                if state != NO_STATE:
                    if state & 1 or not adjacent:
                        base[state >> 1] -= share * flow.base_scale[state >> 1]
                    else:
                        own[state >> 1] += share
            for z in range(n_environments):
                rest = max(cell[z] - own[z], F(0))
                added = min(cell[z], F(1)) - min(rest, F(1))
                base[z] = max(base[z] - added * flow.base_scale[z], flow.base_floor[action] * flow.base_scale[z])
                cell[z] = rest
        for z in range(n_environments):
            scale[z] = 1 / (max(flow.departures[previous, z] - own[z], F(0)) + flow.smoothing)


@inline
def _filter(flow: Flow, preferences: np.ndarray, length: int, work: np.ndarray) -> None:
    """work[FORWARD, i] becomes P(z | events to i), and work[EVIDENCE, i, 0] P(event i | those before)."""
    n_environments, k, hazard = len(flow.hazard), flow.smoothing, flow.hazard
    cell, base, scale, forward = work[CELL], work[BASE], work[SCALE], work[FORWARD]
    jump = F(1)
    for i in range(length):
        total, leaving = F(0), F(0)
        for z in range(n_environments):
            stay = forward[i - 1, z] * (F(1) - hazard[z]) * (cell[i, z] + k * base[i, z]) * scale[i, z] if i else F(0)
            mass = stay + jump * preferences[z] * base[i, z]
            forward[i, z] = mass
            total += mass
            leaving += mass * hazard[z]
        for z in range(n_environments):
            forward[i, z] /= total
        jump, work[EVIDENCE, i, 0] = leaving / total, total


@inline
def _smooth(flow: Flow, preferences: np.ndarray, first: int, length: int, work: np.ndarray) -> None:
    """work[BACKWARD, i] becomes proportional to P(events after i | z), from `first` on."""
    n_environments, k, hazard = len(flow.hazard), flow.smoothing, flow.hazard
    cell, base, scale, backward = work[CELL], work[BASE], work[SCALE], work[BACKWARD]
    backward[length - 1] = 1
    for i in range(length - 1, first, -1):
        landing, total = F(0), F(0)
        for z in range(n_environments):
            landing += preferences[z] * base[i, z] * backward[i, z]
        for z in range(n_environments):
            stay = (F(1) - hazard[z]) * (cell[i, z] + k * base[i, z]) * scale[i, z] * backward[i, z]
            backward[i - 1, z] = stay + hazard[z] * landing
            total += stay + hazard[z] * landing
        for z in range(n_environments):
            backward[i - 1, z] /= total


@inline
def _coefficients(
    flow: Flow, preferences: np.ndarray, i: int, length: int, repeats: bool, work: np.ndarray, out: np.ndarray
) -> tuple[float, int]:
    """Fills the five vectors of event i; returns L of the observed action and its most probable environment."""
    n_environments, k, hazard = len(flow.hazard), flow.smoothing, flow.hazard
    cell, base, scale, own, forward, backward = (
        work[CELL],
        work[BASE],
        work[SCALE],
        work[OWN],
        work[FORWARD],
        work[BACKWARD],
    )
    first, last = i == 0, i == length - 1
    before, after = max(i - 1, 0), min(i + 1, length - 1)
    jump, landing = F(0), F(0)
    for z in range(n_environments):
        jump += forward[before, z] * hazard[z]
        landing += preferences[z] * base[after, z] * backward[after, z]
    jump = F(1) if first else jump
    has_before, has_after, twice = F(not first), F(not last), F(repeats)
    for z in range(n_environments):
        stay_in = has_before * forward[before, z] * (F(1) - hazard[z]) * scale[i, z]
        stay_out = has_after * (F(1) - hazard[z]) * backward[after, z]
        out[S, z], out[U, z] = stay_in, k * stay_in + jump * preferences[z]
        out[V, z], out[W, z] = k * stay_out * base[after, z], stay_out
        out[G, z] = has_after * hazard[z] * landing + (F(1) - has_after)
    observed, best, environment = 0.0, -1.0, 0
    for z in range(n_environments):
        # In a run of three equal actions the steps in and out share a cell, and both are the event's own.
        into = out[S, z] * max(cell[i, z] - twice * own[after, z], F(0)) + out[U, z] * base[i, z]
        onward = out[V, z] + out[W, z] * max(cell[after, z] - twice * own[i, z], F(0))
        mass = np.float64(into) * (scale[after, z] * onward + out[G, z])
        observed += mass
        if mass > best:
            best, environment = mass, z
    return observed, environment


@kernel
def messages(
    flow: Flow,
    offsets: np.ndarray,
    actions: np.ndarray,
    states: np.ndarray,
    history_index: np.ndarray,
    roles: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each target: the vectors [5, environments], L(observed), (p, x, n) and the most probable environment.

    A missing neighbour is given as x; its vectors are zero.
    """
    n_environments, n_targets = len(flow.hazard), np.count_nonzero(roles == TARGET)
    vectors = np.empty((n_targets, 5, n_environments), F)
    observed = np.empty(n_targets)
    triples = np.empty((n_targets, 3), np.int32)
    environments = np.empty(n_targets, np.int32)
    work, preferences = np.empty((N_PLANES, 256, n_environments), F), np.empty(n_environments, F)
    done = 0
    for user in range(len(offsets) - 1):
        floor, end = offsets[user], offsets[user + 1]
        all_preferences = preferences_of(states, floor, end, flow.preference_prior)
        while floor < end and roles[floor] == MEMORY:
            floor += 1
        first = floor
        while first < end:
            if roles[first] != TARGET:
                first += 1
                continue
            mix = all_preferences.copy()
            if history_index[first] >= 0:
                # The jumps near an in-sample event were drawn with it in view, so they must not vouch for it.
                last = min(first + IN_SAMPLE_SPAN, end)
                low, high = max(first - IN_SAMPLE_MARGIN, floor), min(last + IN_SAMPLE_MARGIN, end)
                _add_jumps(states, low, high, -1 / max(states.shape[1], 1), mix)
            else:
                last, low, high = end, max(first - LEAD, floor), end
            total = mix.sum()
            for z in range(n_environments):
                preferences[z] = max(mix[z], flow.preference_prior[z]) / total
            if high - low > work.shape[1]:
                work = np.empty((N_PLANES, high - low, n_environments), F)
            _read_span(flow, actions, states, history_index, low, high, floor, work)
            _filter(flow, preferences, high - low, work)
            _smooth(flow, preferences, first - low, high - low, work)
            for t in range(first, last):
                if roles[t] == TARGET:
                    p, x, n = actions[max(t - 1, low)], actions[t], actions[min(t + 1, high - 1)]
                    repeats = p == x and x == n and low < t < high - 1
                    triples[done, PREVIOUS], triples[done, OBSERVED], triples[done, NEXT] = p, x, n
                    found = _coefficients(flow, preferences, t - low, high - low, repeats, work, vectors[done])
                    observed[done], environments[done] = found
                    done += 1
            first = last
    return vectors, observed, triples, environments


@kernel
def log_likelihood(
    flow: Flow,
    offsets: np.ndarray,
    actions: np.ndarray,
    states: np.ndarray,
    history_index: np.ndarray,
    roles: np.ndarray,
) -> float:
    """The mean log P(target | the events before it)."""
    total, n_targets = 0.0, 0
    for user in range(len(offsets) - 1):
        first, end = offsets[user], offsets[user + 1]
        while first < end and roles[first] != TARGET:
            first += 1
        low = max(first - LEAD, offsets[user])
        preferences = preferences_of(states, offsets[user], end, flow.preference_prior)
        work = np.empty((N_PLANES, end - low, len(preferences)), F)
        _read_span(flow, actions, states, history_index, low, end, offsets[user], work)
        _filter(flow, (preferences / preferences.sum()).astype(F), end - low, work)
        for t in range(first, end):
            total += math.log(work[EVIDENCE, t - low, 0])
        n_targets += end - first
    return total / n_targets
