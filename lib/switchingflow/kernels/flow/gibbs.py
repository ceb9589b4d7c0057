"""One sweep of the default SwitchingFlow sampler: A and C integrated out, each event's own count left out.

A state is 2 * environment + jumped. Tables have one row per action or transition and one column per environment,
padded to a multiple of eight; padding has no prior mass, so it is never drawn.
"""

import math

import numpy as np

from switchingflow.data.counts import FIXED_POINT
from switchingflow.data.sequences import NO_STATE
from switchingflow.kernels.support import simd
from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.rng import stream_of, uniform
from switchingflow.kernels.support.simd import (
    LANES,
    WIDE,
    halves_of,
    lane_sum,
    load,
    maximum,
    prefetch,
    prefetch_row,
    splat,
    store,
)

AHEAD, CACHED_CELLS = 6, 65_536
ENTERED, LEFT, STAYED = range(3)  # jumps into an environment, jumps out of it, and stays in it
F = np.float32


@inline
def _draw_environment(weights: np.ndarray, row: int, factors: np.ndarray, n_environments: int, u: float) -> int:
    """Draws in proportion to weights[row] * factors, with no branch to mispredict."""
    total = splat(0)
    for lane in range(0, n_environments, LANES):
        total = total + load(weights, row * n_environments + lane) * load(factors, lane)
    remaining = F(u * 0.999999) * lane_sum(total)
    first, left = 0, remaining
    for lane in range(0, n_environments - LANES, LANES):
        remaining -= lane_sum(load(weights, row * n_environments + lane) * load(factors, lane))
        first = lane + LANES if remaining >= 0 else first
        left = remaining if remaining >= 0 else left
    chosen = first
    for z in range(first, first + LANES):
        weight = weights[row, np.uint64(z)] * factors[np.uint64(z)]
        chosen = z if (left >= 0) & (weight > 0) else chosen
        left -= weight
    return chosen


@kernel
def sweep(
    offsets: np.ndarray,
    keys: np.ndarray,
    actions: np.ndarray,
    rows: np.ndarray,
    states: np.ndarray,
    transitions: np.ndarray,
    departures: np.ndarray,
    arrivals: np.ndarray,
    arrival_scale: np.ndarray,
    hazard: np.ndarray,
    preference_prior: np.ndarray,
    smoothing: float,
    salted: np.uint64,
) -> tuple[np.ndarray, int]:
    """Forward filtering and backward sampling. Returns new states and the fixed-point log-likelihood.

    rows[t] is the row of `transitions` for the step into event t; row 0, all zeros, serves the steps that occur once.
    B_z(j) = arrivals[j, z] * arrival_scale[z], and A_z(i, j) = (transitions + k B_z(j)) / (departures[i, z] + k).
    """
    n_environments, is_large = len(hazard), arrivals.size > CACHED_CELLS
    longest = 1
    for user in range(len(keys)):
        longest = max(longest, offsets[user + 1] - offsets[user])
    filtered = np.zeros((longest + 1, n_environments), F)  # row i + 1 is event i, not yet normalised
    jumped = np.empty((longest + 1, n_environments), F)
    one_hot = np.zeros((n_environments + 1, n_environments), F)
    for z in range(n_environments):
        one_hot[z, z] = 1
    preferences, ones = np.empty(n_environments, F), np.ones(n_environments, F)
    drawn = np.empty(len(actions), np.uint16)
    n_wide, log_likelihood = n_environments // WIDE * WIDE, 0

    # numba inlines a closure at each call, and takes no annotations on it.
    def forward(load, splat, lane, event):  # type: ignore[no-untyped-def]
        i, row, action, previous, own, own_step, jump, scale = event
        k, zero, one = splat(smoothing), splat(0), splat(1)
        mine = load(one_hot, own_step * n_environments + lane)
        others = maximum(load(transitions, row * n_environments + lane) - mine, zero)
        # The event added to B if it was a jump target, or the only step of its kind.
        added = maximum(load(one_hot, own * n_environments + lane) - mine * others, zero)
        base = (load(arrivals, action * n_environments + lane) - added) * load(arrival_scale, lane)
        step = (others + k * base) / (load(departures, previous * n_environments + lane) - mine + k)
        by_jump = splat(jump) * (load(preferences, lane) * base)
        staying = load(filtered, i * n_environments + lane) * ((one - load(hazard, lane)) * step)
        mass = staying * splat(scale) + by_jump
        store(filtered, (i + 1) * n_environments + lane, mass)
        store(jumped, (i + 1) * n_environments + lane, by_jump)
        return mass

    for user in range(len(keys)):
        start, length = offsets[user], offsets[user + 1] - offsets[user]
        for lane in range(0, n_environments, LANES):
            store(preferences, lane, load(preference_prior, lane))
        for i in range(length):
            state = states[np.uint64(start + i)]
            preferences[np.uint64(state >> 1 if state != NO_STATE else 0)] += (state & 1) & (state != NO_STATE)
        per_jump = F(1) / preferences.sum()

        jump, scale, previous = per_jump, F(0), 0
        product, logged = 1.0, 0.0
        for i in range(length):
            t = np.uint64(start + i)
            upcoming = np.uint64(min(start + i + AHEAD, len(rows) - 1))
            prefetch_row(transitions, rows[upcoming])
            if is_large:
                prefetch_row(arrivals, actions[upcoming])
                prefetch_row(departures, actions[upcoming])
            state, action, row = states[t], actions[t], rows[t]
            own = min(state >> 1, n_environments)
            own_step = n_environments if state & 1 else own
            event, total, leaving = (i, row, action, previous, own, own_step, jump, scale), splat(0), splat(0)
            # Sixteen environments at a time, but summed by eights, so that the width does not change the rounding.
            for lane in range(0, n_wide, WIDE):
                low, high = halves_of(forward(simd.load_wide, simd.splat_wide, lane, event))
                total = total + low + high
                leaving = leaving + low * load(hazard, lane) + high * load(hazard, lane + LANES)
            if n_wide < n_environments:
                last = forward(load, splat, n_wide, event)
                total, leaving = total + last, leaving + last * load(hazard, n_wide)
            evidence = lane_sum(total)
            scale = F(1) / evidence
            jump, previous = lane_sum(leaving) * per_jump * scale, action
            product *= evidence
            if product < 1e-200:
                product, logged = 1.0, logged + math.log(product)
        log_likelihood += int((logged + math.log(product)) * FIXED_POINT)

        stream = stream_of(keys[user], salted)
        z = _draw_environment(filtered, length, ones, n_environments, uniform(stream, 0))
        for i in range(length - 1, 0, -1):
            at, lane_at = np.uint64(i + 1), np.uint64(z)
            if uniform(stream, 2 * i) * filtered[at, lane_at] < jumped[at, lane_at]:
                drawn[np.uint64(start + i)] = 2 * z + 1
                z = _draw_environment(filtered, i, hazard, n_environments, uniform(stream, 2 * i + 1))
            else:
                drawn[np.uint64(start + i)] = 2 * z
        drawn[start] = 2 * z + 1
    return drawn, log_likelihood


@kernel
def count(
    offsets: np.ndarray,
    actions: np.ndarray,
    rows: np.ndarray,
    states: np.ndarray,
    n_rows: int,
    n_actions: int,
    n_environments: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Counts by environment: numbered steps, steps out of each action, arrivals that no row holds, and `moves`."""
    transitions = np.zeros((n_rows, n_environments), np.int32)
    departures = np.zeros((n_actions, n_environments), np.int32)
    arrivals = np.zeros((n_actions, n_environments), np.int32)
    moves = np.zeros((3, n_environments), np.int64)
    for user in range(len(offsets) - 1):
        before, previous = np.uint64(0), np.uint64(0)
        for t in range(offsets[user], offsets[user + 1]):
            at, ahead = np.uint64(t), np.uint64(min(t + 2 * AHEAD, len(rows) - 1))
            column = min(states[ahead] >> 1, n_environments - 1)
            prefetch(transitions, rows[ahead] * n_environments + column)
            prefetch(arrivals, actions[ahead] * n_environments + column)
            prefetch(departures, actions[ahead - np.uint64(ahead > 0)] * n_environments + column)
            if states[at] == NO_STATE:
                continue
            z, jump, action, row = (
                np.uint64(states[at] >> 1),
                states[at] & 1,
                np.uint64(actions[at]),
                np.uint64(rows[at]),
            )
            stay = 1 - jump
            transitions[row, z] += stay
            departures[previous, z] += stay
            arrivals[action, z] += jump | (row == 0)
            moves[ENTERED, z] += jump
            moves[LEFT, before] += jump & (t > offsets[user])
            moves[STAYED, z] += stay
            before, previous = z, action
    transitions[0] = 0
    return transitions, departures, arrivals, moves
