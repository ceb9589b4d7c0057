"""One sweep of the default SwitchingFlow sampler: A and C integrated out, each event's own count left out.

A note is 2 * environment + jumped. Tables have one row per action or transition and one column per environment,
padded to a multiple of eight; padding has no prior mass, so it is never drawn.
"""

import math

import numpy as np

from switchingflow.kernels.jit import inline, kernel
from switchingflow.kernels.rng import stream_of, uniform
from switchingflow.kernels.simd import LANES, lane_sum, load, maximum, prefetch, splat, store
from switchingflow.sequences import NO_NOTE
from switchingflow.tally import FIXED_POINT

AHEAD = 6
F = np.float32


@inline
def _draw_environment(weights: np.ndarray, row: int, factors: np.ndarray, width: int, u: float) -> int:
    """Draws in proportion to weights[row] * factors, with no branch to mispredict."""
    total = splat(0)
    for lane in range(0, width, LANES):
        total = total + load(weights, row * width + lane) * load(factors, lane)
    remaining = F(u * 0.999999) * lane_sum(total)
    first, left = 0, remaining
    for lane in range(0, width - LANES, LANES):
        remaining -= lane_sum(load(weights, row * width + lane) * load(factors, lane))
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
    notes: np.ndarray,
    transitions: np.ndarray,
    departures: np.ndarray,
    arrivals: np.ndarray,
    arrival_scale: np.ndarray,
    hazard: np.ndarray,
    taste_prior: np.ndarray,
    smoothing: float,
    salted: np.uint64,
) -> tuple[np.ndarray, int]:
    """Forward filtering and backward sampling. Returns new notes and the fixed-point log-likelihood.

    rows[t] is the row of `transitions` for the step into event t; row 0, all zeros, serves the steps that occur once.
    B_z(j) = arrivals[j, z] * arrival_scale[z], and A_z(i, j) = (transitions + k B_z(j)) / (departures[i, z] + k).
    """
    width = len(hazard)
    longest = 1
    for user in range(len(keys)):
        longest = max(longest, offsets[user + 1] - offsets[user])
    filtered = np.zeros((longest + 1, width), F)  # row i + 1 is event i, not yet normalised
    jumped = np.empty((longest + 1, width), F)
    one_hot = np.zeros((width + 1, width), F)
    for z in range(width):
        one_hot[z, z] = 1
    taste, ones = np.empty(width, F), np.ones(width, F)
    drawn = np.empty(len(actions), np.uint16)
    k, zero, one = splat(smoothing), splat(0), splat(1)
    log_likelihood = 0
    for user in range(len(keys)):
        start, length = offsets[user], offsets[user + 1] - offsets[user]
        for lane in range(0, width, LANES):
            store(taste, lane, load(taste_prior, lane))
        for i in range(length):
            note = notes[np.uint64(start + i)]
            taste[np.uint64(note >> 1 if note != NO_NOTE else 0)] += (note & 1) & (note != NO_NOTE)
        per_jump = F(1) / taste.sum()

        jump, scale, previous = per_jump, F(0), 0
        product, logged = 1.0, 0.0
        for i in range(length):
            t = np.uint64(start + i)
            upcoming = rows[np.uint64(min(start + i + AHEAD, len(rows) - 1))] * width
            for lane in range(0, width, 2 * LANES):
                prefetch(transitions, upcoming + lane)
            note, action, row = notes[t], actions[t], rows[t]
            own = min(note >> 1, width)
            own_step = width if note & 1 else own
            total, leaving, jumps, scales = zero, zero, splat(jump), splat(scale)
            for lane in range(0, width, LANES):
                mine = load(one_hot, own_step * width + lane)
                others = maximum(load(transitions, row * width + lane) - mine, zero)
                # The event added to B if it was a jump target, or the only step of its kind.
                added = maximum(load(one_hot, own * width + lane) - mine * others, zero)
                base = (load(arrivals, action * width + lane) - added) * load(arrival_scale, lane)
                step = (others + k * base) / (load(departures, previous * width + lane) - mine + k)
                rate = load(hazard, lane)
                by_jump = jumps * (load(taste, lane) * base)
                mass = load(filtered, i * width + lane) * ((one - rate) * step) * scales + by_jump
                store(filtered, (i + 1) * width + lane, mass)
                store(jumped, (i + 1) * width + lane, by_jump)
                total, leaving = total + mass, leaving + mass * rate
            evidence = lane_sum(total)
            scale = F(1) / evidence
            jump, previous = lane_sum(leaving) * per_jump * scale, action
            product *= evidence
            if product < 1e-200:
                product, logged = 1.0, logged + math.log(product)
        log_likelihood += int((logged + math.log(product)) * FIXED_POINT)

        stream = stream_of(keys[user], salted)
        z = _draw_environment(filtered, length, ones, width, uniform(stream, 0))
        for i in range(length - 1, 0, -1):
            at, lane_at = np.uint64(i + 1), np.uint64(z)
            if uniform(stream, 2 * i) * filtered[at, lane_at] < jumped[at, lane_at]:
                drawn[np.uint64(start + i)] = 2 * z + 1
                z = _draw_environment(filtered, i, hazard, width, uniform(stream, 2 * i + 1))
            else:
                drawn[np.uint64(start + i)] = 2 * z
        drawn[start] = 2 * z + 1
    return drawn, log_likelihood


@kernel
def count(
    offsets: np.ndarray,
    actions: np.ndarray,
    rows: np.ndarray,
    notes: np.ndarray,
    n_rows: int,
    n_actions: int,
    width: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Counts by environment: numbered steps, steps out of each action, arrivals that no row holds, and `moves`.

    moves[0] counts jumps into an environment, moves[1] jumps out of it, moves[2] stays in it.
    """
    transitions = np.zeros((n_rows, width), np.int32)
    departures = np.zeros((n_actions, width), np.int32)
    arrivals = np.zeros((n_actions, width), np.int32)
    moves = np.zeros((3, width), np.int64)
    for user in range(len(offsets) - 1):
        before, previous = np.uint64(0), np.uint64(0)
        for t in range(offsets[user], offsets[user + 1]):
            at, ahead = np.uint64(t), np.uint64(min(t + 2 * AHEAD, len(rows) - 1))
            prefetch(transitions, rows[ahead] * width + min(notes[ahead] >> 1, width - 1))
            if notes[at] == NO_NOTE:
                continue
            z, jump, action, row = np.uint64(notes[at] >> 1), notes[at] & 1, np.uint64(actions[at]), np.uint64(rows[at])
            stay = 1 - jump
            transitions[row, z] += stay
            departures[previous, z] += stay
            arrivals[action, z] += jump | (row == 0)
            moves[0, z] += jump
            moves[1, before] += jump & (t > offsets[user])
            moves[2, z] += stay
            before, previous = z, action
    transitions[0] = 0
    return transitions, departures, arrivals, moves


@kernel
def add_distinct_arrivals(transitions: np.ndarray, row_targets: np.ndarray, arrivals: np.ndarray) -> None:
    for row in range(1, len(transitions)):
        source, target = transitions[row], arrivals[row_targets[row - 1]]
        for z in range(len(source)):
            target[z] += source[z] > 0
