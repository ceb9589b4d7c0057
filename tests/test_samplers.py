from collections import Counter

import numpy as np
import pytest
import scipy.stats
from sklearn.metrics import adjusted_rand_score

import naive
from arrays_of import sticky_sequences, timelines_of, training_on
from switchingflow.kernels import gibbs, paper_gibbs, rng
from switchingflow.models import flow_paper
from switchingflow.models.flow import SwitchingFlow
from switchingflow.tally import FIXED_POINT


def assert_drawn_from(paths, posterior):
    seen = Counter(map(tuple, paths))
    assert set(seen) <= set(posterior)
    expected, observed = np.array([(len(paths) * p, seen[path]) for path, p in posterior.items()]).T
    common = expected >= 5
    assert scipy.stats.chi2.sf(((observed - expected) ** 2 / expected)[common].sum(), common.sum()) > 0.001


def test_ffbs_over_candidates_draws_the_enumerated_posterior():
    random = np.random.default_rng(0)
    steps, rho, taste = random.uniform(0.05, 0.9, (5, 3)), np.array([0.2, 0.5, 0.8]), np.array([0.5, 0.3, 0.2])
    rows, candidates = np.arange(5, dtype=np.int32), np.array([True, False, True, True, False])
    posterior, evidence = naive.path_posterior(
        5, taste, lambda t, z: candidates[t] * rho[z], lambda t, z: 1 / 4, lambda t, z: steps[t, z]
    )
    log_steps = np.log(steps).astype(np.float32)
    draws = [
        paper_gibbs.draw_path(rows, candidates, log_steps, rho, taste, 4, stream)
        for stream in random.integers(2**63, size=20_000).astype(np.uint64)
    ]
    assert_drawn_from([path for path, _ in draws], posterior)
    assert draws[0][1] == pytest.approx(np.log(evidence), abs=1e-5)


def test_candidates_follow_table_1():
    notes = np.tile(np.array([1, 0, 3, 2], np.uint16), 20_000)
    rho, q = np.array([0.2, 0.9]), 0.4
    shares = paper_gibbs.draw_candidates(notes, rho, q, np.uint64(1)).reshape(-1, 4).mean(axis=0)
    stay = (q - q * rho) / (1 - q * rho)
    assert shares == pytest.approx([1, stay[0], 1, stay[1]], abs=0.01)


def test_default_sweep_draws_the_enumerated_posterior_without_the_events_own_counts():
    random, width, k, n = np.random.default_rng(1), 16, 3.0, 40_000
    used = np.array([1, 7, 10])  # on both sides of a vector's edge
    actions, rows, notes = (
        np.array([0, 1, 1, 2], np.int32),
        np.array([0, 1, 0, 2], np.int32),
        np.array([3, 2, 2, 21], np.uint16),
    )
    transitions = np.vstack([np.zeros(width), random.integers(2, 5, (2, width))]).astype(np.int32)
    departures, arrivals = (
        random.integers(6, 12, (3, width)).astype(np.int32),
        random.uniform(1.5, 6, (3, width)).astype(np.float32),
    )
    scale, hazard = (1 / arrivals.sum(axis=0)).astype(np.float32), random.uniform(0.1, 0.5, width).astype(np.float32)
    prior = np.zeros(width, np.float32)
    prior[used] = 0.7

    def is_own(t, z):
        return notes[t] >> 1 == used[z]

    def base(t, z):
        return (arrivals[actions[t], used[z]] - (is_own(t, z) and (notes[t] & 1 or rows[t] == 0))) * scale[used[z]]

    def stay(t, z):
        own = is_own(t, z) and not notes[t] & 1
        return (max(transitions[rows[t], used[z]] - own, 0) + k * base(t, z)) / (
            departures[actions[t - 1], used[z]] - own + k
        )

    taste = np.array([1.7, 0.7, 1.7]) / 4.1
    posterior, evidence = naive.path_posterior(4, taste, lambda t, z: hazard[used[z]], base, stay)
    users = (
        np.arange(n + 1) * 4,
        np.arange(n, dtype=np.uint64),
        *(np.tile(each, n) for each in (actions, rows, notes)),
    )
    drawn, log_likelihood = gibbs.sweep(
        *users, transitions, departures, arrivals, scale, hazard, prior, k, np.uint64(5)
    )
    assert_drawn_from(
        drawn.reshape(n, 4),
        {tuple(2 * used[note >> 1] + (note & 1) for note in path): p for path, p in posterior.items()},
    )
    assert log_likelihood / FIXED_POINT / n == pytest.approx(np.log(evidence), abs=1e-4)


def test_counts_match_a_loop():
    random = np.random.default_rng(2)
    log = timelines_of([random.integers(4, size=n) for n in (1, 9, 30)])
    rows, notes = random.integers(5, size=40).astype(np.int32), random.integers(16, size=40).astype(np.uint16)
    notes[log.offsets[:-1]] |= 1
    expected = [np.zeros((n, 8), int) for n in (5, 4, 4, 3)]
    for t, (z, jumped) in enumerate(zip(notes >> 1, notes & 1)):
        if jumped:
            expected[2][log.actions[t], z] += 1
            expected[3][0, z] += 1
            expected[3][1, notes[t - 1] >> 1] += t not in log.offsets
        else:
            expected[0 if rows[t] else 2][rows[t] or log.actions[t], z] += 1
            expected[1][log.actions[t - 1], z] += 1
            expected[3][2, z] += 1
    found = gibbs.count(log.offsets, log.actions, rows, notes, 5, 4, 8)
    assert all(np.array_equal(*pair) for pair in zip(found, expected))
    gibbs.add_distinct_arrivals(found[0], np.array([3, 3, 0, 1]), found[2])
    assert np.array_equal(found[2][3], expected[2][3] + (expected[0][1:3] > 0).sum(axis=0))


@pytest.mark.parametrize("shape", [0.01, 0.7, 12.0])
def test_keyed_gamma_draws(shape):
    draws = [
        rng.log_gamma_draw(shape, stream)
        for stream in np.random.default_rng(3).integers(2**63, size=5000).astype(np.uint64)
    ]
    assert scipy.stats.kstest(draws, scipy.stats.loggamma(shape).cdf).pvalue > 0.001


def test_sparse_dirichlet_rows_have_the_dense_marginals():
    counts = np.tile(np.array([[0], [3], [0], [7]]), 3000)
    drawn = np.exp(flow_paper.draw_log_steps(counts, np.array([0, 0, 5]), 10, 0.3, np.random.default_rng(4)))
    for row, (own, total) in enumerate([(3.3, 6), (0.3, 6), (7.3, 10)], 1):
        assert scipy.stats.kstest(drawn[row], scipy.stats.beta(own, total - own).cdf).pvalue > 0.001


def test_geweke_the_exact_sampler_keeps_the_joint_distribution():
    """Parameters and paths drawn from the prior must look like those of a chain that alternates data and sweeps."""
    random, size, width, q, n_users, length = np.random.default_rng(5), 2, 2, 0.6, 2, 5
    priors = flow_paper.Priors(a=0.7, r=1.5, s=2.0, taste=0.8)
    offsets, keys, sources = (
        np.arange(n_users + 1) * length,
        np.arange(n_users, dtype=np.uint64),
        np.repeat(np.arange(size), size),
    )

    def draw_actions(notes, steps):
        actions, draws = np.zeros(len(notes), np.int32), random.random(len(notes))
        for t, note in enumerate(notes):
            actions[t] = draws[t] > (0.5 if note & 1 else steps[actions[t - 1], 0, note >> 1])
        return actions

    def from_prior():
        rho, steps = (
            random.beta(priors.r, priors.s, width),
            random.dirichlet([priors.a] * size, (size, width)).transpose(0, 2, 1),
        )
        notes = []
        for taste in random.beta(priors.taste, priors.taste, n_users):
            for t in range(length):
                jumps = t == 0 or random.random() < q * rho[notes[-1] >> 1]
                notes.append(2 * (random.random() > taste) + 1 if jumps else notes[-1] & ~1)
        notes = np.array(notes, np.uint16)
        return rho, steps, notes, draw_actions(notes, steps)

    def measures(rho, steps, notes, actions):
        z, jumps = notes >> 1, notes & 1
        fit = steps[actions[1], actions[2], z[2]]
        return [
            rho[0],
            rho[0] ** 2,
            steps[0, 0, 0] ** 2,
            jumps.mean(),
            z[0] == z[4],
            z[0] == z[5],
            rho[z[2]] * jumps[3],
            fit,
            fit * jumps[2],
        ]

    independent = np.array([measures(*from_prior()) for _ in range(5000)])
    (rho, steps, notes, actions), chain = from_prior(), []
    for number in range(8000):
        rows = (1 + np.roll(actions, 1) * size + actions).astype(np.int32)
        log_steps = np.log(np.vstack([np.ones(width), steps.reshape(-1, width)])).astype(np.float32)
        notes, stays, _ = paper_gibbs.sweep(
            offsets, keys, rows, notes, log_steps, rho, q, priors.taste, size, np.uint64(number)
        )
        transitions, _, _, moves = gibbs.count(offsets, actions, rows, notes, size * size + 1, size, width)
        rho = flow_paper.draw_rho(moves[1], stays, priors, random)
        steps = np.exp(flow_paper.draw_log_steps(transitions, sources, size, priors.a, random)[1:]).reshape(
            size, size, width
        )
        chain.append(measures(rho, steps, notes, actions))
        actions = draw_actions(notes, steps)
    batches = np.array(chain).reshape(40, -1, independent.shape[1]).mean(axis=1)
    error = np.sqrt(batches.var(axis=0) / len(batches) + independent.var(axis=0) / len(independent))
    assert (np.abs(batches.mean(axis=0) - independent.mean(axis=0)) < 4 * error).all()


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_planted_environments_are_recovered(preset):
    """The environments share their actions and differ only in which follows which."""
    random = np.random.default_rng(6)
    planted = np.repeat(random.integers(3, size=(150, 3)), 25, axis=1)
    moves = np.where(
        random.random(planted.shape) < 0.9, np.array([1, 2, 4])[planted], random.integers(5, size=planted.shape)
    )
    sequences = list(moves.cumsum(axis=1) % 5)
    training = training_on(sequences, 5, preset=preset, environments=3, sweeps=80, jump_candidates=0.2)
    found = SwitchingFlow.fit(training).environments(timelines_of(sequences))
    assert adjusted_rand_score(planted.ravel(), found) > 0.8
    assert training.trace[-1]["log_likelihood"] > training.trace[0]["log_likelihood"] + 0.3


def test_sweeps_stop_once_the_likelihood_is_flat():
    training = training_on(sticky_sequences(50, 30, 9), 9, environments=1)
    SwitchingFlow.fit(training)
    assert len(training.trace) < 25
