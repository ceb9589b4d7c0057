import numpy as np

from arrays_of import timelines_of
from switchingflow.evidence.sequence.refine import vectors
from switchingflow.kernels.features import pair_features


def test_a_view_learns_which_actions_come_first_and_which_follow_which():
    """Users walk up one of six ladders of twenty actions."""
    random = np.random.default_rng(0)
    walks = [20 * (user % 6) + np.sort(random.choice(20, 10, replace=False)) for user in range(600)]
    view = vectors.learn_view(timelines_of(walks), np.ones(6000, bool), 120, 0)
    assert (np.diff(view.traits[:, 0].reshape(6, 20)[:, ::3]) > 0).all()
    follows = view.sources.astype(float) @ view.sinks.T / pair_features.UNIT**2
    firsts = np.flatnonzero(np.arange(120) % 20 < 17)
    assert follows[firsts, firsts + 3].mean() > follows[firsts + 3, firsts].mean() + 0.2
    assert follows[firsts, firsts + 3].mean() > follows[firsts, (firsts + 23) % 120].mean() + 0.5
