"""What other users' events say about each target: how often its action occurs with those around it."""

import math
from typing import NamedTuple

import numpy as np

from switchingflow.data.sequences import MEMORY, TARGET
from switchingflow.kernels.support.hashing import find, slot_of
from switchingflow.kernels.support.jit import inline, kernel, positions
from switchingflow.kernels.support.simd import BYTES, LANES, byte_dot, lane_sum, load, prefetch, splat, store

SPAN, REACH, SIMILARITY_REACH = 8, 24, 48
CACHED_PAIRS = 100_000
N_RECENT = 32_749  # pairs whose lift and cosine are remembered: a prime, and few enough for the processor's cache
# Columns of a pair (a, b) with a <= b: b follows a, a follows b, the same across a gap, and three to SPAN apart.
ADJACENT, ACROSS_GAP, APART, N_COLUMNS = 0, 2, 4, 5
BY_NEIGHBOUR, BY_RING = ("step", "reverse_step", "together"), ("events", "mean_lift", "best_lift", "met", "cosine")
PAIR_NAMES = (
    *(
        f"{neighbour}_{name}"
        for neighbour in ("previous", "next", "second_previous", "second_next")
        for name in BY_NEIGHBOUR
    ),
    *(f"{ring}_{name}" for ring in ("near", "far") for name in BY_RING),
    "neighbours_step",
    "neighbours_across_gap",
    "action_count",
    "action_repeats",
)
SIMILARITY_NAMES = (
    "previous",
    "next",
    "close_mean",
    "near_mean",
    "near_best",
    "wide_mean",
    "wide_best",
    "wide_top",
    "history",
    "focus",
)
SIDES = ("previous", "next", "before", "after")
GAP_NAMES = ("own", *SIDES, *(f"{side}_size" for side in SIDES))
PAIR, NEIGHBOUR, RING = positions(PAIR_NAMES), positions(BY_NEIGHBOUR), positions(BY_RING)
SIMILAR, GAP = positions(SIMILARITY_NAMES), positions(GAP_NAMES)
F = np.float32
UNIT = 127  # the length of a vector, whose elements are int8


class Pairs(NamedTuple):
    keys: np.ndarray  # a * actions + b
    slots: np.ndarray
    counts: np.ndarray  # float32 [pairs + 1, N_COLUMNS]; the last row is zeros
    totals: np.ndarray  # float32 [actions]: occurrences of each action
    n_pairs: float  # the sum of the counts


@inline
def column_of(first: int, second: int, distance: int) -> int:
    return APART if distance > 2 else (ADJACENT if distance == 1 else ACROSS_GAP) + (first > second)


@kernel
def pair_cells(offsets: np.ndarray, actions: np.ndarray, size: int) -> np.ndarray:
    """key * N_COLUMNS + column for every two events of a sequence that are at most SPAN apart."""
    cells, n = np.empty(SPAN * len(actions), np.int64), 0
    for user in range(len(offsets) - 1):
        for t in range(offsets[user], offsets[user + 1]):
            for s in range(max(t - SPAN, offsets[user]), t):
                a, b = np.int64(actions[s]), np.int64(actions[t])
                cells[n] = (min(a, b) * size + max(a, b)) * N_COLUMNS + column_of(a, b, t - s)
                n += 1
    return cells[:n]


@inline
def _key(pairs: Pairs, a: int, b: int) -> np.int64:
    return np.int64(min(a, b)) * len(pairs.totals) + max(a, b)


@inline
def _row(pairs: Pairs, a: int, b: int) -> int:
    return find(pairs.slots, pairs.keys, _key(pairs, a, b))


@inline
def _fetch(pairs: Pairs, x: int, actions: np.ndarray, low: int, high: int, slots: np.ndarray) -> None:
    """Asks memory for the rows of x with all these actions at once."""
    for s in range(low, high):
        slots[s - low] = slot_of(_key(pairs, x, actions[s]), len(pairs.slots))
        prefetch(pairs.slots, slots[s - low])
    for s in range(high - low):
        prefetch(pairs.keys, pairs.slots[slots[s]])
        prefetch(pairs.counts, N_COLUMNS * pairs.slots[slots[s]])


@inline
def _log_lift(count: float, expected: float) -> float:
    return math.log((count + F(0.3)) / (expected + F(0.3)))


@kernel
def pair_features(
    pairs: Pairs, offsets: np.ndarray, actions: np.ndarray, history_index: np.ndarray, roles: np.ndarray
) -> np.ndarray:
    """[targets, PAIR_NAMES]. An event with a history index is in the table, and its own pairs are taken out."""
    out = np.zeros((np.count_nonzero(roles == TARGET), len(PAIR_NAMES)), F)
    own, per_event = np.zeros((len(pairs.totals), N_COLUMNS), F), F(1 / max(pairs.totals.sum(), 1))
    pairs_per_event = F(max(pairs.n_pairs, 1)) * per_event
    # Unless the target has pairs of its own to take out, a lift and a cosine depend on the two actions alone.
    recent_keys, recent = np.full(N_RECENT, -1), np.empty((N_RECENT, 2), F)
    done, slots = 0, np.empty(2 * REACH + 1, np.int64)
    for user in range(len(offsets) - 1):
        start, end = offsets[user], offsets[user + 1]
        for t in range(start, end):
            if roles[t] != TARGET:
                continue
            row, x = out[done], actions[t]
            if len(pairs.keys) > CACHED_PAIRS:
                _fetch(pairs, x, actions, max(t - REACH, start), min(t + REACH + 1, end), slots)
            for s in range(max(t - SPAN, start), min(t + SPAN + 1, end) if history_index[t] >= 0 else 0):
                apart = abs(history_index[s] - history_index[t])
                if history_index[s] >= 0 and 0 < apart <= SPAN:
                    first, second = (actions[s], x) if history_index[s] < history_index[t] else (x, actions[s])
                    own[actions[s], column_of(first, second, apart)] += 1
            total = max(pairs.totals[x] - F(history_index[t] >= 0), F(0))
            for s in range(max(t - REACH, start), min(t + REACH + 1, end)):
                y, apart = actions[s], abs(s - t)
                if apart == 0:
                    continue
                chance, key = total * pairs.totals[y] * per_event, np.int64(x) * len(pairs.totals) + y
                slot = np.uint64(key % N_RECENT)
                if recent_keys[slot] != key or history_index[t] >= 0:
                    found = pairs.counts[_row(pairs, x, y)]
                    together = max(found[0] + found[1] + found[2] + found[3] + found[4] - own[y].sum(), F(0))
                    recent[slot, 0] = _log_lift(together, chance * pairs_per_event * F(1 + (x != y)))
                    recent[slot, 1] = together / math.sqrt((total + F(1)) * (pairs.totals[y] + F(1)))
                    recent_keys[slot] = key if history_index[t] < 0 else -1
                lift, cosine = recent[slot, 0], recent[slot, 1]
                if apart <= 2 and roles[s] != MEMORY:
                    found, mine = pairs.counts[_row(pairs, x, y)], own[y]
                    column = column_of(y, x, apart) if s < t else column_of(x, y, apart)
                    reverse, at = column ^ (x != y), len(BY_NEIGHBOUR) * (2 * (apart - 1) + (s > t))
                    row[at + NEIGHBOUR.step] = _log_lift(max(found[column] - mine[column], F(0)), chance)
                    row[at + NEIGHBOUR.reverse_step] = _log_lift(max(found[reverse] - mine[reverse], F(0)), chance)
                    row[at + NEIGHBOUR.together] = lift
                if y != x:
                    at = PAIR.near_events if apart <= SPAN else PAIR.far_events
                    row[at + RING.events] += 1
                    row[at + RING.mean_lift] += lift
                    row[at + RING.best_lift] = max(row[at + RING.best_lift], lift)
                    row[at + RING.met] += cosine > 0
                    row[at + RING.cosine] += cosine
            for at in (PAIR.near_events, PAIR.far_events):
                row[at + RING.mean_lift] /= max(row[at + RING.events], F(1))
                row[at + RING.cosine] = math.log(row[at + RING.cosine] / max(row[at + RING.events], F(1)) + F(1e-3))
                row[at + RING.events], row[at + RING.met] = (
                    math.log1p(row[at + RING.events]),
                    math.log1p(row[at + RING.met]),
                )
            if start < t < end - 1 and roles[t - 1] != MEMORY:
                p, n = actions[t - 1], actions[t + 1]
                found, chance = pairs.counts[_row(pairs, p, n)], pairs.totals[p] * pairs.totals[n] * per_event
                in_sample = F(history_index[t - 1] >= 0 and history_index[t + 1] == history_index[t - 1] + 2)
                row[PAIR.neighbours_step] = _log_lift(found[column_of(p, n, 1)], chance)
                row[PAIR.neighbours_across_gap] = _log_lift(max(found[column_of(p, n, 2)] - in_sample, F(0)), chance)
            row[PAIR.action_count] = math.log1p(total)
            row[PAIR.action_repeats] = math.log(
                (max(pairs.counts[_row(pairs, x, x), ADJACENT] - own[x, ADJACENT], F(0)) + F(0.3)) / (total + F(2))
            )
            for s in range(max(t - SPAN, start), min(t + SPAN + 1, end) if history_index[t] >= 0 else 0):
                own[actions[s]] = 0
            done += 1
    return out


@inline
def _dot(earlier: np.ndarray, later: np.ndarray, a: int, b: int) -> np.float32:
    width = earlier.shape[2]
    return F(byte_dot(earlier, a * width, later, b * width, width // BYTES)) * F(UNIT**-2.0)


@kernel
def similarities(
    earlier: np.ndarray,
    later: np.ndarray,
    views: np.ndarray,
    offsets: np.ndarray,
    actions: np.ndarray,
    roles: np.ndarray,
) -> np.ndarray:
    """[targets, SIMILARITY_NAMES]: cosines between the target and the other actions around it.

    Of two events, the first has its vector in `earlier` and the second in `later`. Both are [views, actions, width],
    of length UNIT or zero; the width is a multiple of BYTES. Event t is looked at in view views[t].
    """
    n_views, size, width = earlier.shape
    out = np.zeros((np.count_nonzero(roles == TARGET), len(SIMILARITY_NAMES)), F)
    sums, summed_for = np.zeros((n_views, width), F), np.full(n_views, -1)
    done = 0
    for user in range(len(offsets) - 1):
        start, end = offsets[user], offsets[user + 1]
        for t in range(start, end):
            if roles[t] != TARGET:
                continue
            row, x, view = out[done], actions[t], views[t]
            if summed_for[view] != user:
                summed_for[view] = user
                for i in range(0, width, LANES):
                    total = splat(0)
                    for s in range(start, end):
                        total += load(earlier, (view * size + actions[np.uint64(s)]) * width + i)
                    store(sums, view * width + i, total)
            close, near, wide = F(1e-6), F(1e-6), F(1e-6)
            for s in range(max(t - SIMILARITY_REACH, start), min(t + SIMILARITY_REACH + 1, end)):
                if actions[s] != x:
                    first, second = view * size + actions[min(s, t)], view * size + actions[max(s, t)]
                    cosine, apart = _dot(earlier, later, first, second), abs(s - t)
                    if apart <= SPAN:
                        if apart == 1:
                            row[SIMILAR.next if s > t else SIMILAR.previous] = cosine
                        if apart <= 3:
                            row[SIMILAR.close_mean], close = row[SIMILAR.close_mean] + cosine, close + F(1)
                        row[SIMILAR.near_mean], near = row[SIMILAR.near_mean] + cosine, near + F(1)
                        row[SIMILAR.near_best] = max(row[SIMILAR.near_best], cosine)
                    row[SIMILAR.wide_mean], wide = row[SIMILAR.wide_mean] + cosine, wide + F(1)
                    row[SIMILAR.wide_best] = max(row[SIMILAR.wide_best], cosine)
                    row[SIMILAR.wide_top] += max(cosine, F(0)) ** 3
            row[SIMILAR.close_mean] /= close
            row[SIMILAR.near_mean] /= near
            row[SIMILAR.wide_mean] /= wide
            row[SIMILAR.wide_top] = (row[SIMILAR.wide_top] / wide) ** F(1 / 3)
            alongs, lengths, own = splat(0), splat(0), (view * size + x) * width
            for i in range(0, width, LANES):
                rest = load(sums, view * width + i) - load(earlier, own + i)
                alongs, lengths = alongs + rest * load(later, own + i), lengths + rest * rest
            along, length = lane_sum(alongs) * F(UNIT**-2.0), lane_sum(lengths) * F(UNIT**-2.0)
            row[SIMILAR.history] = along / math.sqrt(length + F(1e-4))
            row[SIMILAR.focus] = math.sqrt(length) / max(end - start - 1, 1)
            done += 1
    return out


@kernel
def trait_gaps(
    traits: np.ndarray, views: np.ndarray, offsets: np.ndarray, actions: np.ndarray, roles: np.ndarray
) -> np.ndarray:
    """[targets, GAP_NAMES * traits]: each trait of the target, and how far those around it lie above it.

    The gaps are to the event before and after, to the mean within SPAN on each side, and the sizes of those four.
    """
    n_traits = traits.shape[2]
    out = np.zeros((np.count_nonzero(roles == TARGET), len(GAP_NAMES), n_traits), F)
    done = 0
    for user in range(len(offsets) - 1):
        for t in range(offsets[user], offsets[user + 1]):
            if roles[t] != TARGET:
                continue
            row, seen = out[done], traits[views[t]]
            low, high = max(t - SPAN, offsets[user]), min(t + SPAN + 1, offsets[user + 1])
            for i in range(n_traits):
                row[GAP.own, i] = seen[actions[t], i]
                for s in range(low, high):
                    gap, side = seen[actions[s], i] - row[GAP.own, i], np.int64(s > t)
                    row[GAP.previous + side, i] += gap * F(abs(s - t) == 1)
                    row[GAP.before + side, i] += gap / F(high - t - 0.5 if side else t - low + 0.5)
                for j in range(len(SIDES)):
                    row[GAP.previous_size + j, i] = abs(row[GAP.previous + j, i])
            done += 1
    return out.reshape(len(out), len(GAP_NAMES) * n_traits)
