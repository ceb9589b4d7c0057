"""Slow, obvious references for the kernels."""

import itertools
from collections import Counter

import numpy as np


def flow_tables(model):
    """Dense A [z, i, j] and B [z, j] from a SwitchingFlow model's stored counts."""
    p, size = model.parameters, model.vocabulary.size
    counts = np.zeros(size * size * p.n_environments)
    counts[p.cells] = p.counts
    counts = counts.reshape(size, size, p.n_environments).transpose(2, 0, 1)
    base = p.jump_targets.T + np.minimum(counts, 1).sum(axis=1) + p.base_mass * model.vocabulary.gamma
    base = base / base.sum(axis=1, keepdims=True) if p.base_mass else np.full(base.shape, 1 / size)
    return (counts + p.smoothing * base[:, None]) / (counts.sum(axis=2, keepdims=True) + p.smoothing), base


def flow_likelihood(sequence, steps, base, hazard, preferences):
    mass = preferences * base[:, sequence[0]]
    for previous, action in itertools.pairwise(sequence):
        mass = mass * (1 - hazard) * steps[:, previous, action] + (mass @ hazard) * preferences * base[:, action]
    return mass.sum()


def rescored(likelihood, sequence, size):
    """[places, actions]: the likelihood of the whole sequence with each place replaced by each action."""
    return np.array(
        [[likelihood([*sequence[:t], a, *sequence[t + 1 :]]) for a in range(size)] for t in range(len(sequence))]
    )


def path_posterior(length, preferences, jump_probability, after_jump, after_stay):
    """Every path of states (2 * environment + jumped) with its probability, and the total before normalising."""
    weights = {}
    for path in itertools.product(range(2 * len(preferences)), repeat=length):
        weight = (path[0] & 1) * preferences[path[0] >> 1] * after_jump(0, path[0] >> 1)
        for t in range(1, length):
            before, z, rate = path[t - 1] >> 1, path[t] >> 1, jump_probability(t, path[t - 1] >> 1)
            weight *= (
                rate * preferences[z] * after_jump(t, z)
                if path[t] & 1
                else (z == before) * (1 - rate) * after_stay(t, z)
            )
        if weight:
            weights[path] = weight
    total = sum(weights.values())
    return {path: weight / total for path, weight in weights.items()}, total


def kneser_ney(sequences, order, size):
    """A function from a sequence to its probability."""
    padded = [[size] * order + list(sequence) for sequence in sequences]
    counts = {order: Counter(tuple(each[t - order : t + 1]) for each in padded for t in range(order, len(each)))}
    for level in range(order - 1, -1, -1):
        counts[level] = Counter(gram[1:] for gram in counts[level + 1])

    def probability(gram):
        table = counts[len(gram) - 1]
        if len(gram) == 1:
            return (table[gram] + 0.5) / (sum(table.values()) + 0.5 * size)
        once, twice = (list(table.values()).count(n) for n in (1, 2))
        discount = np.clip(once / max(once + 2 * twice, 1), 0.1, 0.95)
        seen = [n for other, n in table.items() if other[:-1] == gram[:-1]]
        lower = probability(gram[1:])
        return (max(table[gram] - discount, 0) + discount * len(seen) * lower) / sum(seen) if seen else lower

    return lambda sequence: np.prod(
        [probability(tuple(([size] * order + sequence)[t : t + order + 1])) for t in range(len(sequence))]
    )


def tribeflow_likelihood(sequence, psi, repeats, window):
    """For a user with no history."""
    total = 1.0
    for start in range(0, max(len(sequence) - 1, 1), window):
        mass = psi[:, sequence[0]] if start == 0 else np.ones(len(psi))
        for previous, action in itertools.pairwise(sequence[start : start + window + 1]):
            mass = mass * (
                repeats[previous]
                if action == previous
                else (1 - repeats[previous]) * psi[:, action] / (1 - psi[:, previous])
            )
        total *= mass.mean()
    return total


def skipgram_likelihood(sequence, sources, contexts, gamma, window):
    following = gamma * np.exp(sources @ contexts.T)
    following /= following.sum(axis=1, keepdims=True)
    total = gamma[sequence[0]]
    for t in range(1, len(sequence)):
        distances = range(1, min(t, window) + 1)
        total *= np.average(
            [following[sequence[t - d], sequence[t]] for d in distances], weights=[window + 1 - d for d in distances]
        )
    return total


def best_stretch(evidence):
    return max((sum(evidence[i : j + 1]), i, j) for i in range(len(evidence)) for j in range(i, len(evidence)))


def memory_counts(ids, t, floor, first):
    """By name, for target t of one timeline short enough that every other occurrence is recalled."""
    n, x = len(ids), ids[t]
    others = [s for s in range(n) if s != t]
    same = [s for s in others if ids[s] == x]
    recalled = [s for s in same if abs(s - t) > 1]
    previous, following = ids[t - 1] if t > floor else "none", ids[t + 1] if t + 1 < n else "none"
    sides = [(ids[s - 1] if s else None, ids[s + 1] if s + 1 < n else None) for s in recalled]
    company = set(ids[max(t - 3, floor) : t + 4]) - {x}

    def run(neighbours):
        return min(len(list(next(itertools.groupby(neighbours))[1])), 16) if neighbours else 0

    rest = Counter(ids[s] for s in others)
    return {
        "others": n - 1,
        "own": len(same),
        "own_before_input": sum(s < first for s in same),
        "before_input": first,
        "room_before": min(t - floor, 8),
        "room_after": min(n - 1 - t, 8),
        "since_last": min([t - s for s in same if s < t], default=4096),
        "until_next": min([s - t for s in same if s > t], default=4096),
        **{f"own_within_{ring}": sum(abs(s - t) <= ring for s in same) for ring in (2, 4, 8, 32, 128)},
        **{f"events_within_{ring}": sum(abs(s - t) <= ring for s in others) for ring in (32, 128)},
        "same_as_previous": previous == x,
        "same_as_next": following == x,
        "neighbours_same": previous == following != "none",
        "run_before": run(ids[floor:t][::-1]),
        "run_after": run(ids[t + 1 :]),
        "own_previous": rest[previous],
        "own_next": rest[following],
        "recalled": len(recalled),
        "recalled_previous": sum(before == previous for before, _ in sides),
        "recalled_next": sum(after == following for _, after in sides),
        "recalled_both": sides.count((previous, following)),
        "recalled_reversed": sum((before == following) + (after == previous) for before, after in sides),
        "recalled_company": sum(each in company for s in same if abs(s - t) > 6 for each in ids[max(s - 3, 0) : s + 4]),
        "recalled_repeats": sum((before == x) + (after == x) for before, after in sides),
        "distinct": len(rest),
        "singletons": sum(ids.count(each) == 1 for each in rest),
        "repeats": sum(a == b for a, b in itertools.pairwise(ids)),
    }
