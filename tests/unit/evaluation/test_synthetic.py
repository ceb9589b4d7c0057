import numpy as np
import pytest

from switchingflow.evaluation import synthetic


def test_generated_users_are_heavy_tailed_and_do_not_depend_on_the_batch():
    log = synthetic.events(np.arange(20_000), 20_000, 0.05, 0).to_pandas()
    lengths = log.groupby("user").size()
    assert (
        log.action.nunique() == 369
        and lengths.max() > 30 * lengths.median()
        and not log.duplicated(["user", "time"]).any()
    )
    assert len(log) / 20_000 == pytest.approx(5.48e6 / 372e3, rel=0.05)
    assert (
        synthetic.events(np.array([77]), 20_000, 0.05, 0)
        .to_pandas()
        .equals(log[log.user == "u77"].reset_index(drop=True))
    )
