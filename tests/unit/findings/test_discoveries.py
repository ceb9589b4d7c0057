import numpy as np
import pytest

import gaussian
from switchingflow.findings import discoveries

N, NO_EVENTS = 50_000, np.zeros(0, bool)
seeds = pytest.mark.parametrize("seed", range(3))


def false_and_found(random, own_labels, later_labels=NO_EVENTS, shift=3.5, planted_shift=None):
    own, later = (random.normal(size=len(each)) + shift * each for each in (own_labels, later_labels))
    calibration = gaussian.calibration(random, shift=planted_shift or shift, own=own if len(own) else None)
    own, later = gaussian.p_values(calibration.in_sample, own), gaussian.p_values(calibration.out_of_sample, later)
    cutoff = discoveries.cutoff(calibration, gaussian.counts(later, own), 0.2)
    assert cutoff <= discoveries.upper_bound(calibration, 0.2)
    flagged, labels = np.append(own, later) <= cutoff, np.append(own_labels, later_labels)
    return (flagged & ~labels).sum() / max(flagged.sum(), 1), (flagged & labels).sum() / max(labels.sum(), 1)


@seeds
@pytest.mark.parametrize(("n_own", "n_later"), [(N, 0), (0, N), (N, N // 2), (N // 2, N)])
def test_the_rate_holds_on_later_events_on_the_training_log_and_on_both(seed, n_own, n_later):
    random = np.random.default_rng(seed)
    false, found = false_and_found(random, random.random(n_own) < 0.04, random.random(n_later) < 0.04)
    # One cutoff serves both parts, and the training log's outliers have the larger p-values, so a mix finds fewer.
    assert 0.1 < false < 0.23 and found > (0.45 if n_own and n_later else 0.75)


@seeds
def test_a_clean_training_log_has_no_discoveries(seed):
    assert false_and_found(np.random.default_rng(seed), np.zeros(N, bool)) == (0, 0)


@seeds
@pytest.mark.parametrize("fifth", [0, 4])
def test_outliers_of_one_period_are_found_though_fainter_than_the_planted_ones(seed, fifth):
    random = np.random.default_rng(seed)
    labels = (np.arange(N) * 5 // N == fifth) & (random.random(N) < 0.08)
    false, found = false_and_found(random, labels, planted_shift=7)
    assert false < 0.25 and found > 0.7


def test_faint_outliers_do_not_take_normal_events_with_them():
    randoms = [np.random.default_rng(seed) for seed in range(10)]
    false, found = np.mean([false_and_found(each, each.random(4 * N) < 0.05, shift=2.2) for each in randoms], axis=0)
    assert false < 0.25 and found > 0.15


def test_runs_of_high_scores_do_not_pass_for_planted_swaps():
    random = np.random.default_rng(0)
    is_run = random.random(N) < 0.02
    scores = random.normal(size=N) + 3.5 * is_run
    calibration = gaussian.calibration(random, shift=3.5, own=scores)
    p_values = gaussian.p_values(calibration.in_sample, scores)
    as_runs, as_swaps = gaussian.counts(own=p_values[~is_run], runs=p_values[is_run]), gaussian.counts(own=p_values)
    assert discoveries.cutoff(calibration, as_runs, 0.2) == 0 < discoveries.cutoff(calibration, as_swaps, 0.2)
