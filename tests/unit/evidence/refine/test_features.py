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
    return lambda: detector.fitted.scorer.sequence.describe(detector.timelines(log))[1]


def test_the_features_of_some_targets_are_those_rows_of_all(describe):
    whole, names = describe(), names_for(describe().tables)
    rows = np.arange(3, len(whole.targets), 7)
    expected = np.column_stack([whole[name] for name in names]).astype(np.float32)
    assert np.array_equal(describe().matrix(names, rows), expected[rows])


def test_impostor_around_is_a_rolling_mean_within_each_user(describe):
    batch = describe()
    by_user = pd.Series(batch["trusted_guest_long"]).groupby(batch.timelines.owners[batch.targets])
    assert batch["guest_around"] == pytest.approx(by_user.rolling(201, 1, center=True).mean().to_numpy(), abs=1e-5)
