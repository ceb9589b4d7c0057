import functools

import numpy as np
import pandas as pd
import pytest

import logs
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.evidence.sequence.refine import classifier
from switchingflow.evidence.sequence.refine.features import names_for


@pytest.fixture(scope="module")
def describe():
    log = logs.listening_log(20)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(classifier, "train", functools.partial(classifier.train, most_cycles=1))
        detector = OpenFit.fit(log, environments=4, sweeps=2, look_for="run")
    return lambda wanted=None: detector.fitted.scorer.sequence.describe(detector.timelines(log), wanted)[1]


def test_the_features_of_some_targets_are_those_rows_of_all(describe):
    whole, names = describe(), names_for(describe().tables)
    rows = np.arange(3, len(whole.targets), 7)
    expected = np.column_stack([whole[name] for name in names]).astype(np.float32)
    assert np.array_equal(describe().matrix(names, rows), expected[rows])


def test_the_features_of_the_wanted_targets_need_only_some_surprises(describe):
    whole, names = describe(), names_for(describe().tables)
    wanted = np.arange(len(whole.targets)) % 211 == 5
    sparing, rows = describe(wanted), np.flatnonzero(wanted)
    assert (sparing.surprise == 0).mean() > 0.5
    assert np.array_equal(sparing.matrix(names, rows), whole.matrix(names, rows))


def test_impostor_around_is_a_rolling_mean_within_each_visit(describe):
    batch = describe()
    t, pause = batch.timelines, max(batch.tables.shape.pause, 1800)
    sessions = pd.Series(np.cumsum((t.positions == 0) | (t.gaps > pause))[batch.targets])
    is_long = sessions.map(sessions.value_counts()) >= 5
    opens = (sessions.diff() > 0) & is_long & is_long.shift(fill_value=False) | (t.positions[batch.targets] == 0)
    assert opens.sum() > 10 * len(t)
    by_visit = pd.Series(batch["trusted_guest_long"]).groupby(opens.cumsum())
    assert batch["guest_around"] == pytest.approx(by_visit.rolling(201, 1, center=True).mean().to_numpy(), abs=1e-5)
