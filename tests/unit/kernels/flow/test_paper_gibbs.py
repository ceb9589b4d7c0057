from collections import Counter

import numpy as np
import pytest
import scipy.stats

import naive
from switchingflow.kernels.flow import gibbs, paper_gibbs
from switchingflow.models.flow import paper as flow_paper


def assert_drawn_from(paths, posterior):
    seen = Counter(map(tuple, paths))
    assert set(seen) <= set(posterior)
    expected, observed = np.array([(len(paths) * p, seen[path]) for path, p in posterior.items()]).T
    common = expected >= 5
    assert scipy.stats.chi2.sf(((observed - expected) ** 2 / expected)[common].sum(), common.sum()) > 0.001


def test_ffbs_over_candidates_draws_the_enumerated_posterior():
    random = np.random.default_rng(0)
    steps, rho, preferences = random.uniform(0.05, 0.9, (5, 3)), np.array([0.2, 0.5, 0.8]), np.array([0.5, 0.3, 0.2])
    rows, candidates = np.arange(5, dtype=np.int32), np.array([True, False, True, True, False])
    posterior, evidence = naive.path_posterior(
        5, preferences, lambda t, z: candidates[t] * rho[z], lambda t, z: 1 / 4, lambda t, z: steps[t, z]
    )
    log_steps = np.log(steps).astype(np.float32)
    draws = [
        paper_gibbs.draw_path(rows, candidates, log_steps, rho, preferences, 4, stream)
        for stream in random.integers(2**63, size=20_000).astype(np.uint64)
    ]
    assert_drawn_from([path for path, _ in draws], posterior)
    assert draws[0][1] == pytest.approx(np.log(evidence), abs=1e-5)


def test_candidates_follow_table_1():
    states = np.tile(np.array([1, 0, 3, 2], np.uint16), 20_000)
    rho, q = np.array([0.2, 0.9]), 0.4
    shares = paper_gibbs.draw_candidates(states, rho, q, np.uint64(1)).reshape(-1, 4).mean(axis=0)
    stay = (q - q * rho) / (1 - q * rho)
    assert shares == pytest.approx([1, stay[0], 1, stay[1]], abs=0.01)


def test_geweke_the_exact_sampler_keeps_the_joint_distribution():
    """Parameters and paths drawn from the prior must look like those of a chain that alternates data and sweeps."""
    random, size, n_environments, q, n_users, length = np.random.default_rng(5), 2, 2, 0.6, 2, 5
    priors = flow_paper.Priors(a=0.7, r=1.5, s=2.0, preferences=0.8)
    offsets, keys, sources = (
        np.arange(n_users + 1) * length,
        np.arange(n_users, dtype=np.uint64),
        np.repeat(np.arange(size), size),
    )

    def draw_actions(states, steps):
        actions, draws = np.zeros(len(states), np.int32), random.random(len(states))
        for t, state in enumerate(states):
            actions[t] = draws[t] > (0.5 if state & 1 else steps[actions[t - 1], 0, state >> 1])
        return actions

    def from_prior():
        rho, steps = (
            random.beta(priors.r, priors.s, n_environments),
            random.dirichlet([priors.a] * size, (size, n_environments)).transpose(0, 2, 1),
        )
        states = []
        for preferences in random.beta(priors.preferences, priors.preferences, n_users):
            for t in range(length):
                jumps = t == 0 or random.random() < q * rho[states[-1] >> 1]
                states.append(2 * (random.random() > preferences) + 1 if jumps else states[-1] & ~1)
        states = np.array(states, np.uint16)
        return rho, steps, states, draw_actions(states, steps)

    def measures(rho, steps, states, actions):
        z, jumps = states >> 1, states & 1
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
    (rho, steps, states, actions), chain = from_prior(), []
    for number in range(8000):
        rows = (1 + np.roll(actions, 1) * size + actions).astype(np.int32)
        log_steps = np.log(np.vstack([np.ones(n_environments), steps.reshape(-1, n_environments)])).astype(np.float32)
        states, stays, _ = paper_gibbs.sweep(
            offsets, keys, rows, states, log_steps, rho, q, priors.preferences, size, np.uint64(number)
        )
        transitions, _, _, moves = gibbs.count(offsets, actions, rows, states, size * size + 1, size, n_environments)
        rho = flow_paper.draw_rho(moves[1], stays, priors, random)
        steps = np.exp(flow_paper.draw_log_steps(transitions, sources, size, priors.a, random)[1:]).reshape(
            size, size, n_environments
        )
        chain.append(measures(rho, steps, states, actions))
        actions = draw_actions(states, steps)
    batches = np.array(chain).reshape(40, -1, independent.shape[1]).mean(axis=1)
    error = np.sqrt(batches.var(axis=0) / len(batches) + independent.var(axis=0) / len(independent))
    assert (np.abs(batches.mean(axis=0) - independent.mean(axis=0)) < 4 * error).all()
