"""What other users' events say about each target: how often its action occurs with those around it."""

import math
from typing import NamedTuple

import numpy as np

from switchingflow.kernels.hashing import find
from switchingflow.kernels.jit import inline, kernel
from switchingflow.kernels.simd import LANES, lane_sum, load, splat
from switchingflow.sequences import MEMORY, TARGET

SPAN, REACH, TASTE_REACH = 8, 24, 48
# Columns of a pair (a, b) with a <= b: b follows a, a follows b, the same across a gap, and three to SPAN apart.
N_COLUMNS = 5
N_PAIR_FEATURES, N_SIMILARITIES, N_GAPS = 26, 10, 9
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
    return 4 if distance > 2 else 2 * (distance - 1) + (first > second)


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
def _row(pairs: Pairs, a: int, b: int) -> int:
    return find(pairs.slots, pairs.keys, np.int64(min(a, b)) * len(pairs.totals) + max(a, b))


@inline
def _log_lift(count: float, expected: float) -> float:
    return math.log((count + F(0.3)) / (expected + F(0.3)))


@kernel
def pair_features(
    pairs: Pairs, offsets: np.ndarray, actions: np.ndarray, origins: np.ndarray, roles: np.ndarray
) -> np.ndarray:
    """[targets, N_PAIR_FEATURES]. An event with an origin is in the table, and its own pairs are taken out."""
    out = np.zeros((np.count_nonzero(roles == TARGET), N_PAIR_FEATURES), F)
    own, per_event = np.zeros((len(pairs.totals), N_COLUMNS), F), F(1 / max(pairs.totals.sum(), 1))
    pairs_per_event = F(max(pairs.n_pairs, 1)) * per_event
    done = 0
    for user in range(len(offsets) - 1):
        start, end = offsets[user], offsets[user + 1]
        for t in range(start, end):
            if roles[t] != TARGET:
                continue
            row, x = out[done], actions[t]
            for s in range(max(t - SPAN, start), min(t + SPAN + 1, end) if origins[t] >= 0 else 0):
                apart = abs(origins[s] - origins[t])
                if origins[s] >= 0 and 0 < apart <= SPAN:
                    first, second = (actions[s], x) if origins[s] < origins[t] else (x, actions[s])
                    own[actions[s], column_of(first, second, apart)] += 1
            total = max(pairs.totals[x] - F(origins[t] >= 0), F(0))
            for s in range(max(t - REACH, start), min(t + REACH + 1, end)):
                y, apart = actions[s], abs(s - t)
                if apart == 0:
                    continue
                found, mine = pairs.counts[_row(pairs, x, y)], own[y]
                chance = total * pairs.totals[y] * per_event
                together = max(found[0] + found[1] + found[2] + found[3] + found[4] - mine.sum(), F(0))
                lift = _log_lift(together, chance * pairs_per_event * F(1 + (x != y)))
                if apart <= 2 and roles[s] != MEMORY:
                    column = column_of(y, x, apart) if s < t else column_of(x, y, apart)
                    reverse, at = column ^ (x != y), 3 * (2 * (apart - 1) + (s > t))
                    row[at] = _log_lift(max(found[column] - mine[column], F(0)), chance)
                    row[at + 1] = _log_lift(max(found[reverse] - mine[reverse], F(0)), chance)
                    row[at + 2] = lift
                if y != x:
                    at = 12 if apart <= SPAN else 17
                    row[at] += 1
                    row[at + 1] += lift
                    row[at + 2] = max(row[at + 2], lift)
                    row[at + 3] += together > 0
                    row[at + 4] += together / math.sqrt((total + F(1)) * (pairs.totals[y] + F(1)))
            for at in (12, 17):
                row[at + 1] /= max(row[at], F(1))
                row[at + 4] = math.log(row[at + 4] / max(row[at], F(1)) + F(1e-3))
                row[at], row[at + 3] = math.log1p(row[at]), math.log1p(row[at + 3])
            if start < t < end - 1 and roles[t - 1] != MEMORY:
                p, n = actions[t - 1], actions[t + 1]
                found, chance = pairs.counts[_row(pairs, p, n)], pairs.totals[p] * pairs.totals[n] * per_event
                counted = F(origins[t - 1] >= 0 and origins[t + 1] == origins[t - 1] + 2)
                row[22] = _log_lift(found[column_of(p, n, 1)], chance)
                row[23] = _log_lift(max(found[column_of(p, n, 2)] - counted, F(0)), chance)
            row[24] = math.log1p(total)
            row[25] = math.log((max(pairs.counts[_row(pairs, x, x), 0] - own[x, 0], F(0)) + F(0.3)) / (total + F(2)))
            for s in range(max(t - SPAN, start), min(t + SPAN + 1, end) if origins[t] >= 0 else 0):
                own[actions[s]] = 0
            done += 1
    return out


@inline
def _dot(earlier: np.ndarray, later: np.ndarray, a: int, b: int) -> float:
    width, total = earlier.shape[2], splat(0)
    for lane in range(0, width, LANES):
        total = total + load(earlier, a * width + lane) * load(later, b * width + lane)
    return lane_sum(total) * F(UNIT**-2.0)


@kernel
def similarities(
    earlier: np.ndarray,
    later: np.ndarray,
    views: np.ndarray,
    offsets: np.ndarray,
    actions: np.ndarray,
    roles: np.ndarray,
) -> np.ndarray:
    """[targets, N_SIMILARITIES]: cosines between the target and the other actions around it.

    Of two events, the first has its vector in `earlier` and the second in `later`. Both are [views, actions, width],
    of length UNIT or zero; event t is looked at in view views[t].
    """
    n_views, size, width = earlier.shape
    out = np.zeros((np.count_nonzero(roles == TARGET), N_SIMILARITIES), F)
    sums, summed_for = np.zeros((n_views, width), F), np.full(n_views, -1)
    done = 0
    for user in range(len(offsets) - 1):
        start, end = offsets[user], offsets[user + 1]
        for t in range(start, end):
            if roles[t] != TARGET:
                continue
            row, x, view = out[done], actions[t], views[t]
            if summed_for[view] != user:
                summed_for[view], sums[view] = user, 0
                for s in range(start, end):
                    for i in range(width):
                        sums[view, i] += F(earlier[view, actions[s], i])
            close, near, wide = F(1e-6), F(1e-6), F(1e-6)
            for s in range(max(t - TASTE_REACH, start), min(t + TASTE_REACH + 1, end)):
                if actions[s] != x:
                    first, second = view * size + actions[min(s, t)], view * size + actions[max(s, t)]
                    cosine, apart = _dot(earlier, later, first, second), abs(s - t)
                    if apart <= SPAN:
                        if apart == 1:
                            row[np.int64(s > t)] = cosine
                        if apart <= 3:
                            row[2], close = row[2] + cosine, close + F(1)
                        row[3], row[4], near = row[3] + cosine, max(row[4], cosine), near + F(1)
                    row[5], row[6], wide = row[5] + cosine, max(row[6], cosine), wide + F(1)
                    row[7] += max(cosine, F(0)) ** 3
            row[2], row[3], row[5], row[7] = row[2] / close, row[3] / near, row[5] / wide, (row[7] / wide) ** F(1 / 3)
            along = length = F(0)
            for i in range(width):
                rest = (sums[view, i] - F(earlier[view, x, i])) * F(1 / UNIT)
                along, length = along + rest * F(later[view, x, i]) * F(1 / UNIT), length + rest * rest
            row[8], row[9] = along / math.sqrt(length + F(1e-4)), math.sqrt(length) / max(end - start - 1, 1)
            done += 1
    return out


@kernel
def trait_gaps(
    traits: np.ndarray, views: np.ndarray, offsets: np.ndarray, actions: np.ndarray, roles: np.ndarray
) -> np.ndarray:
    """[targets, N_GAPS * traits]: each trait of the target, and how far those around it lie above it.

    The gaps are to the event before and after, to the mean within SPAN on each side, and the sizes of those four.
    """
    n_traits = traits.shape[2]
    out = np.zeros((np.count_nonzero(roles == TARGET), N_GAPS, n_traits), F)
    done = 0
    for user in range(len(offsets) - 1):
        for t in range(offsets[user], offsets[user + 1]):
            if roles[t] != TARGET:
                continue
            row, seen = out[done], traits[views[t]]
            low, high = max(t - SPAN, offsets[user]), min(t + SPAN + 1, offsets[user + 1])
            for i in range(n_traits):
                row[0, i] = seen[actions[t], i]
                for s in range(low, high):
                    gap, side = seen[actions[s], i] - row[0, i], np.int64(s > t)
                    row[1 + side, i] += gap * F(abs(s - t) == 1)
                    row[3 + side, i] += gap / F(high - t - 0.5 if side else t - low + 0.5)
                for j in range(1, 5):
                    row[4 + j, i] = abs(row[j, i])
            done += 1
    return out.reshape(len(out), N_GAPS * n_traits)
