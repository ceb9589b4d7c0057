import numpy as np
import pandas as pd
import pytest

import logs
from switchingflow.evaluation.injection import inject
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.stats.metrics import auc


@pytest.fixture(scope="module")
def refined():
    history, later = logs.split(logs.genre_log(n_users=200, length=100, n_genres=10), 70)
    detector = OpenFit.fit(history, environments=16, sweeps=10)
    return detector, detector.flagger(), later


@pytest.mark.parametrize("kind", ["swap", "uniform", "insert", "run"])
def test_every_kind_of_outlier_scores_high(refined, kind):
    detector, flagger, later = refined
    planted = inject(later, kind, 0.05, 1)
    results, labels = flagger(detector.timelines(planted), 0.05), planted.label.to_numpy()
    assert flagger.scorer.statistic == "refined"
    assert auc(labels, results.score) > 0.9
    assert all(bool(reason) == (p <= 0.05) for reason, p in zip(results.reason, results.p_value))
    if kind == "run":
        assert (
            auc(labels, results.score)
            > auc(labels, flagger.scorer.model.surprise(detector.timelines(planted), 0)) + 0.05
        )
        assert np.mean(["run" in reason for reason in results.reason[labels] if reason]) > 0.7


def test_alpha_holds_and_flags_do_not_pile_up_on_short_or_new_users():
    """With a few hundred users the rate varies threefold with the seed, and with how a processor rounds."""
    history, later = logs.split(logs.genre_log(n_users=4000, length=100, n_genres=10), 70)
    detector = OpenFit.fit(history, environments=16, sweeps=10)
    flagger = detector.flagger()
    assert 0.025 < (flagger(detector.timelines(later), 0).p_value <= 0.05).mean() < 0.065
    for length in (1, 2, 6, 30):
        newcomers = later.assign(user=[f"new{i // length:05}" for i in range(len(later))])
        assert (flagger(detector.timelines(newcomers), 0).p_value <= 0.05).mean() < 0.075


def test_outliers_in_the_training_log_are_not_masked(refined):
    history, later = logs.split(logs.genre_log(n_users=200, length=100, n_genres=10), 70)
    planted, (detector, flagger, _) = inject(later, "swap", 0.1, 2), refined
    apart = auc(planted.label.to_numpy(), flagger(detector.timelines(planted), 0).score)
    both = pd.concat([history, planted]).sort_values(["user", "time"])
    together = OpenFit.fit(both, environments=16, sweeps=10)
    results = together.flagger()(together.timelines(both), 0)
    assert results.in_sample.all()
    assert auc(planted.label.to_numpy(), results.score[both.time >= 70]) > apart - 0.03


def test_cases_with_an_ending_of_their_own():
    """In a process log, the last steps of a case occur nowhere else, so not all of them may be held out."""
    steps = np.tile(np.arange(10), 700)
    log = pd.DataFrame({"user": np.repeat(np.arange(700), 10), "time": steps, "action": steps.astype(str)})
    planted = inject(log, "swap", 0.02, 0)
    detector = OpenFit.fit(planted, environments=4, sweeps=8)
    assert auc(planted.label.to_numpy(), detector.flagger()(detector.timelines(planted), 0).score) > 0.97
