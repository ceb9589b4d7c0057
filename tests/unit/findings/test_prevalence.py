import numpy as np
import pandas as pd
import pytest

import gaussian
from switchingflow.findings import prevalence

N = 50_000


def estimate(random, n_later=0, n_own=0, outliers=0.0, cutoff=0.05, shift=4, **clumps):
    """A share of each part are outliers, of the kind `skip`."""
    labels = [random.random(n) < outliers for n in (n_later, n_own)]
    later, own = (gaussian.normal_scores(random, len(each), **clumps) + shift * each for each in labels)
    calibration = gaussian.calibration(random, shift=shift, own=own if n_own else None, **clumps)
    later, own = gaussian.p_values(calibration.out_of_sample, later), gaussian.p_values(calibration.in_sample, own)
    events = pd.DataFrame({"p_value": np.append(later, own), "kind": np.where(np.append(*labels), "skip", "swap")})
    flags = events[events.p_value <= cutoff].value_counts().reset_index()
    counts = gaussian.counts(later, own, clumps.get("user_events", 1))
    return prevalence.estimate(calibration, counts, flags, cutoff)


@pytest.mark.parametrize("size", [{"n_later": N}, {"n_own": N}, {"n_later": 400, "user_events": 40, "alike": 0.4}])
def test_a_clean_log_shows_no_evidence(size):
    found = [estimate(np.random.default_rng(seed), shift=3, **size) for seed in range(60)]
    assert sum(each["real_outliers"] > 0 for each in found) <= 1


@pytest.mark.parametrize(
    ("n_later", "n_own", "share"), [(N, 0, 0.003), (N, 0, 0.04), (0, N, 0.02), (N, N // 2, 0.02), (N // 2, N, 0.02)]
)
def test_real_outliers_are_counted_and_named(n_later, n_own, share):
    found = estimate(np.random.default_rng(0), n_later, n_own, share)
    assert found["real_outliers"] == pytest.approx(share * (n_later + n_own), rel=0.25)
    low, high = found["real_outliers_range"]
    assert 0.5 * share < low / (n_later + n_own) <= 1.1 * share and 0.9 * share <= high / (n_later + n_own)
    assert found["real_outliers_flagged_by_kind"]["skip"] > 0.7 * found["real_outliers_flagged"]


def test_one_clumpy_user_who_is_nearly_all_outliers_is_evidence():
    found = estimate(np.random.default_rng(0), 2000, 0, 0.93, user_events=2000, alike=0.3)
    assert found["real_outliers"] == pytest.approx(1860, rel=0.15)


def test_an_excess_is_counted_though_nothing_is_flagged():
    found = estimate(np.random.default_rng(0), N, 0, 0.2, cutoff=0, shift=1)
    assert found["real_outliers"] == pytest.approx(0.2 * N, rel=0.25) and found["real_outliers_flagged"] == 0


@pytest.mark.parametrize("n", [200, 5000, N])
def test_what_could_have_been_seen_is_seen(n):
    fewest = estimate(np.random.default_rng(0), n)["fewest_visible"]
    seen = [estimate(np.random.default_rng(seed), n, 0, 2 * fewest / n)["real_outliers"] > 0 for seed in range(20)]
    assert fewest < 0.1 * n and np.mean(seen) >= 0.8
