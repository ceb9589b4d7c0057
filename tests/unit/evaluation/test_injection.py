import numpy as np
import pytest

import logs
from switchingflow.evaluation.injection import inject
from switchingflow.stats.metrics import auc

LOG = logs.genre_log()


@pytest.mark.parametrize("kind", ["swap", "uniform", "cluster", "insert", "run"])
def test_injection_labels_exactly_what_it_changes(kind):
    log = logs.genre_log(n_genres=3)
    planted = inject(log, kind, 0.1, 0)
    assert 0.07 < planted.label.mean() < 0.125
    if kind == "insert":
        assert planted[~planted.label].drop(columns="label").reset_index(drop=True).equals(log)
        assert planted.duplicated(["user", "time"]).equals(planted.label)
    else:
        assert (planted.label == (planted.action != log.action)).all()
    if kind == "cluster":
        assert (planted.action.str[:2] != log.action.str[:2])[planted.label].all()


def test_swaps_are_as_popular_as_the_rest_and_uniform_draws_are_not():
    log = LOG.assign(action=np.random.default_rng(0).zipf(1.2, len(LOG)).clip(max=300).astype(str))
    rarity = 1 / log.action.value_counts()
    swapped, uniform = (inject(log, kind, 0.2, 0) for kind in ("swap", "uniform"))
    assert auc(swapped.label.to_numpy(), swapped.action.map(rarity).to_numpy()) == pytest.approx(0.5, abs=0.05)
    assert auc(uniform.label.to_numpy(), uniform.action.map(rarity).to_numpy()) > 0.75
