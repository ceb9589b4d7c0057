"""Algorithm 1 for SwitchingFlow without rescoring: L(a) of `messages` for many actions a."""

import numpy as np

from switchingflow.kernels.flow.messages import NEXT, OBSERVED, PREVIOUS, F, Flow, G, S, Sparse, U, V, W, read_cell
from switchingflow.kernels.support.jit import inline, kernel
from switchingflow.kernels.support.rng import lower_bound
from switchingflow.kernels.support.simd import WIDE, prefetch, store
from switchingflow.kernels.support.simd import load_wide as load
from switchingflow.kernels.support.simd import splat_wide as splat

# Scores within this ratio are ties, and ties count against flagging.
TIE = 1.0001
STRIP = 4 * WIDE


@kernel
def listed(flow: Flow, vectors: np.ndarray, triples: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """L(a) for each target's own list of actions."""
    n_environments = len(flow.hazard)
    out = np.empty(candidates.shape)
    into, onward = np.empty(n_environments, F), np.empty(n_environments, F)
    for i in range(len(candidates)):
        c = vectors[i]
        for j in range(candidates.shape[1]):
            a = candidates[i, j]
            read_cell(flow.successors, triples[i, PREVIOUS], a, into)
            read_cell(flow.successors, a, triples[i, NEXT], onward)
            total = F(0)
            for z in range(n_environments):
                rest = (c[V, z] + c[W, z] * onward[z]) / (flow.departures[a, z] + flow.smoothing) + c[G, z]
                total += (c[S, z] * into[z] + c[U, z] * flow.base[a, z]) * rest
            out[i, j] = total
    return out


@inline
def _rank(likelihoods: np.ndarray, inverse_gamma: np.ndarray, n_others: int, own: int, bar: float) -> int:
    """How many of the first n_others candidates, without number `own`, score no higher than the bar."""
    limit, below = F(bar * TIE), 0
    for j in range(n_others):
        below += likelihoods[j] * inverse_gamma[j] <= limit
    return below - (own < n_others and likelihoods[own] * inverse_gamma[own] <= limit)


@inline
def _store_strip(out: np.ndarray, at: int, strip: tuple) -> None:
    for i in range(4):
        store(out, at + i * WIDE, strip[i])


@kernel
def rank_all(
    steps_from: np.ndarray,
    steps_into: np.ndarray,
    base: np.ndarray,
    inverse_gamma: np.ndarray,
    n_candidates: int,
    vectors: np.ndarray,
    observed: np.ndarray,
    triples: np.ndarray,
    order: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For a small vocabulary: the rank p-value among all actions, and the sum of L over the other actions.

    steps_from[p] is c(p, a), steps_into[n] is A(a, n) and base is B(a), each laid out as [strip of a, z, a in strip].
    The tables are too large for the cache, so all targets visit one strip before the next, in an `order` that keeps
    their rows there.
    """
    n_strips, n_environments = base.shape[0], base.shape[1]
    size, row = n_strips * n_environments * STRIP, vectors.shape[1] * n_environments
    likelihoods, weights = np.empty(STRIP, F), np.full(n_strips * STRIP, np.inf, F)
    for a in range(n_candidates):
        weights[a] = inverse_gamma[a]
    ranks, rest = np.zeros(len(order)), np.zeros(len(order))
    for strip in range(n_strips):
        for k in range(len(order)):
            i, at, upcoming = np.uint64(order[k]), strip * n_environments * STRIP, order[min(k + 1, len(order) - 1)]
            for cell in range(0, row, WIDE):
                prefetch(vectors, upcoming * row + cell)
            into, onward, x = triples[i, PREVIOUS] * size, triples[i, NEXT] * size, triples[i, OBSERVED]
            l0 = l1 = l2 = l3 = splat(0)
            for z in range(n_environments):
                s, u = splat(vectors[i, S, z]), splat(vectors[i, U, z])
                w, g = splat(vectors[i, W, z]), splat(vectors[i, G, z])
                a, b = into + at, onward + at
                l0 += (s * load(steps_from, a) + u * load(base, at)) * (w * load(steps_into, b) + g)
                l1 += (s * load(steps_from, a + 16) + u * load(base, at + 16)) * (w * load(steps_into, b + 16) + g)
                l2 += (s * load(steps_from, a + 32) + u * load(base, at + 32)) * (w * load(steps_into, b + 32) + g)
                l3 += (s * load(steps_from, a + 48) + u * load(base, at + 48)) * (w * load(steps_into, b + 48) + g)
                at += STRIP
            _store_strip(likelihoods, 0, (l0, l1, l2, l3))
            if x // STRIP == strip:
                likelihoods[x % STRIP] = 0  # so the observed action counts itself, if it is a candidate
            limit, below, total = F(observed[i] * inverse_gamma[x] * TIE), np.int32(0), F(0)
            for j in range(STRIP):
                below += np.int32(likelihoods[j] * weights[np.uint64(strip * STRIP + j)] <= limit)
                total += likelihoods[j]
            ranks[i] += below
            rest[i] += total
    for k in range(len(order)):
        is_outside = triples[k, OBSERVED] >= n_candidates
        ranks[k] = (ranks[k] + is_outside) / (n_candidates + is_outside)
    return ranks, rest


@inline
def _within(table: Sparse, action: int, low: int, high: int) -> tuple[int, int]:
    first = lower_bound(table.others, table.starts[action], table.starts[action + 1], low)
    return first, lower_bound(table.others, first, table.starts[action + 1], high)


@kernel
def rank_in_panel(
    flow: Flow,
    predecessors: Sparse,
    inverse_gamma: np.ndarray,
    n_candidates: int,
    start: int,
    size: int,
    vectors: np.ndarray,
    observed: np.ndarray,
    triples: np.ndarray,
    chosen: np.ndarray,
    ranks: np.ndarray,
) -> None:
    """Rank p-values of the chosen targets among the `size` codes from `start`, wrapping round.

    L is a matrix product plus the non-zeros of one row and one column of the counts.
    """
    n_environments, successors, n_strips = len(flow.hazard), flow.successors, -(-size // STRIP)
    dense = np.zeros((n_strips, 2 * n_environments, STRIP), F)
    base, scale, weights = np.empty((size, n_environments), F), np.empty((size, n_environments), F), np.empty(size, F)
    for j in range(size):
        a = (start + j) % n_candidates
        weights[j] = inverse_gamma[a]
        for z in range(n_environments):
            base[j, z], scale[j, z] = flow.base[a, z], 1 / (flow.departures[a, z] + flow.smoothing)
            dense[j // STRIP, z, j % STRIP] = base[j, z] * scale[j, z]
            dense[j // STRIP, n_environments + z, j % STRIP] = base[j, z]
    likelihoods, factors, entering = (
        np.empty(n_strips * STRIP, F),
        np.empty(2 * n_environments, F),
        np.zeros((size, n_environments), F),
    )
    for i in chosen:
        p, x, n, c = triples[i, PREVIOUS], triples[i, OBSERVED], triples[i, NEXT], vectors[i]
        for z in range(n_environments):
            factors[z], factors[n_environments + z] = c[U, z] * c[V, z], c[U, z] * c[G, z]
        at = 0
        for strip in range(0, n_strips * STRIP, STRIP):
            l0 = l1 = l2 = l3 = splat(0)
            for z in range(2 * n_environments):
                factor = splat(factors[z])
                l0, l1 = l0 + factor * load(dense, at), l1 + factor * load(dense, at + 16)
                l2, l3 = l2 + factor * load(dense, at + 32), l3 + factor * load(dense, at + 48)
                at += STRIP
            _store_strip(likelihoods, strip, (l0, l1, l2, l3))
        for shift in range(start, -size, -n_candidates):  # twice if the panel wraps round
            first, last = _within(successors, p, shift, shift + size)
            for e in range(first, last):
                j, z = successors.others[e] - shift, successors.environments[e]
                entering[j, z] = c[S, z] * successors.counts[e]
                likelihoods[j] += entering[j, z] * (scale[j, z] * c[V, z] + c[G, z])
            low, high = _within(predecessors, n, shift, shift + size)
            for e in range(low, high):
                j, z = predecessors.others[e] - shift, predecessors.environments[e]
                likelihoods[j] += (
                    (entering[j, z] + c[U, z] * base[j, z]) * scale[j, z] * c[W, z] * predecessors.counts[e]
                )
            for e in range(first, last):
                entering[successors.others[e] - shift, successors.environments[e]] = 0
        own = (x - start) % n_candidates if x < n_candidates else size
        n_others = size if own < size or size == n_candidates else size - 1
        below = _rank(likelihoods, weights, n_others, own, observed[i] * inverse_gamma[x])
        ranks[i] = (below + 1) / (n_others + (own >= size))


@kernel
def sum_over_actions(
    flow: Flow,
    predecessors: Sparse,
    sums: np.ndarray,
    base_sum: np.ndarray,
    hub_numbers: np.ndarray,
    hub_paths: np.ndarray,
    vectors: np.ndarray,
    triples: np.ndarray,
    longer: np.ndarray,
    order: np.ndarray,
) -> np.ndarray:
    """The sum of L(a) over every action, from tables; only the paths p -> a -> n need a search.

    sums[0, p] is the sum over a of c(p, a) r(a), sums[1, n] of B(a) r(a) c(a, n), and base_sum of B(a) r(a).
    Between two hubs (actions with long lists) the paths are summed in advance. Otherwise the `longer` list is
    indexed: p's successors, or n's predecessors as n + actions. In `order`, targets that share it come together.
    """
    n_environments, successors, size = len(flow.hazard), flow.successors, len(hub_numbers)
    out, paths = np.empty(len(triples)), np.empty(n_environments, F)
    firsts, indexed = np.zeros(size, np.int32), -1
    for i in order:
        p, n, c = triples[i, PREVIOUS], triples[i, NEXT], vectors[i]
        if hub_numbers[p] >= 0 and hub_numbers[n] >= 0:
            for z in range(n_environments):
                paths[z] = hub_paths[hub_numbers[p], hub_numbers[n], z]
        else:
            short, one, long, other = (
                (successors, p, predecessors, n) if longer[i] >= size else (predecessors, n, successors, p)
            )
            if longer[i] != indexed:
                indexed = longer[i]
                for e in range(long.starts[other + 1] - 1, long.starts[other] - 1, -1):
                    firsts[np.uint64(long.others[np.uint64(e)])] = e - long.starts[other]
            _sum_paths(flow, short, one, long, other, firsts, paths)
        total = 0.0
        for z in range(n_environments):
            stay = c[V, z] * sums[0, p, z] + c[W, z] * paths[z] + c[G, z] * flow.departures[p, z]
            total += c[S, z] * stay + c[U, z] * (c[V, z] * base_sum[z] + c[W, z] * sums[1, n, z] + c[G, z])
        out[i] = total
    return out


@inline
def _sum_paths(
    flow: Flow, short: Sparse, one: int, long: Sparse, other: int, firsts: np.ndarray, paths: np.ndarray
) -> None:
    """firsts[a] is where action a begins in the longer list, if it is there."""
    paths[:] = 0
    start, end = long.starts[other], long.starts[other + 1]
    for e in range(short.starts[one], short.starts[one + 1]):
        a, z = short.others[np.uint64(e)], short.environments[np.uint64(e)]
        at = start + firsts[np.uint64(a)]
        while at < end and long.others[np.uint64(at)] == a:
            if long.environments[np.uint64(at)] == z:
                paths[z] += short.counts[e] * long.counts[at] / (flow.departures[a, z] + flow.smoothing)
            at += 1


@kernel
def commonest(table: Sparse, n: int) -> np.ndarray:
    """[actions, n]: the other ends with the highest counts over all environments; the action itself fills gaps."""
    size = len(table.starts) - 1
    best, weights = np.empty((size, n), np.int32), np.empty(n, F)
    for action in range(size):
        best[action], weights[:], total = action, 0, F(0)
        for e in range(table.starts[action], table.starts[action + 1]):
            total += table.counts[e]
            if e + 1 == table.starts[action + 1] or table.others[e + 1] != table.others[e]:
                weakest = weights.argmin()
                if total > weights[weakest]:
                    best[action, weakest], weights[weakest] = table.others[e], total
                total = F(0)
    return best
