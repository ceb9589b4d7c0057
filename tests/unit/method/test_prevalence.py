import numpy as np
import pandas as pd
import pytest
import scipy.stats

from switchingflow.method import prevalence
from switchingflow.method.reference import Calibration

N = 50_000


def estimate(random, n_outliers, own_log=False, shift=4):
    """Normal scores are standard normal, and outliers' are shifted."""
    scores = random.normal(size=N) + shift * (np.arange(N) < n_outliers)
    reference = np.sort(scores if own_log else random.normal(size=N))

    def p_values(of):
        return (N - np.searchsorted(reference, of) + 1) / (N + 1)

    checks = {"p": random.random(N), "simulated_p": None, "planted_p": p_values(random.normal(shift, 1, 3000))}
    events = pd.DataFrame({"p_value": p_values(scores), "kind": np.where(np.arange(N) < n_outliers, "skip", "swap")})
    flags = events[events.p_value <= 0.05].value_counts().reset_index()
    return prevalence.estimate(Calibration("holdout", *[None] * 5, checks), flags, N, N * own_log, 0.05)


@pytest.mark.parametrize("own_log", [False, True])
def test_a_clean_log_shows_no_evidence(own_log):
    found = [estimate(np.random.default_rng(seed), 0, own_log, shift=3) for seed in range(30)]
    assert sum(each["real_outliers"] > 0 for each in found) <= 1 and found[0]["flags_by_chance"] == 2500


@pytest.mark.parametrize(("n_outliers", "own_log"), [(150, False), (2000, False), (1000, True)])
def test_real_outliers_are_counted_and_named(n_outliers, own_log):
    found = estimate(np.random.default_rng(0), n_outliers, own_log)
    assert found["real_outliers"] == pytest.approx(n_outliers, rel=0.35)
    assert found["real_outliers_flagged_by_kind"]["skip"] > 0.7 * found["real_outliers_flagged"]


def test_flags_that_come_in_runs_count_as_fewer():
    singles = scipy.stats.uniform.rvs(size=N, random_state=0)
    assert (
        prevalence.clumping(singles, 0.05) < 1.2
        and 8 < prevalence.clumping(np.repeat(singles[: N // 10], 10), 0.05) < 12
    )
