import numpy as np
import pytest
import scipy.stats
from sklearn.metrics import adjusted_rand_score

from arrays_of import sticky_sequences, timelines_of, training_on
from switchingflow.models.flow import paper as flow_paper
from switchingflow.models.flow.model import SwitchingFlow


def test_sparse_dirichlet_rows_have_the_dense_marginals():
    counts = np.tile(np.array([[0], [3], [0], [7]]), 3000)
    drawn = np.exp(flow_paper.draw_log_steps(counts, np.array([0, 0, 5]), 10, 0.3, np.random.default_rng(4)))
    for row, (own, total) in enumerate([(3.3, 6), (0.3, 6), (7.3, 10)], 1):
        assert scipy.stats.kstest(drawn[row], scipy.stats.beta(own, total - own).cdf).pvalue > 0.001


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
