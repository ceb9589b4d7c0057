"""One contract for every null model, then each model against its own reference."""

import functools
import pickle

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from hmmlearn.hmm import CategoricalHMM

import logs
import naive
from arrays_of import sticky_sequences, timelines_of, training_on
from switchingflow.calibration import groups
from switchingflow.data.counts import FIXED_POINT
from switchingflow.evaluation.injection import inject
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.findings.summary import error_rates
from switchingflow.io.files import arrays
from switchingflow.kernels import hmm, tribeflow
from switchingflow.kernels.support import rng
from switchingflow.models import BUILT_IN, model_class
from switchingflow.models.neural import recurrent
from switchingflow.models.neural import training as neural
from switchingflow.phases.calibrate import sampling
from switchingflow.stats.metrics import auc

SIZE = 9
HISTORY = sticky_sequences(60, 15, SIZE)
NAMES = [*BUILT_IN, "own_model:Bigram"]
every_model = pytest.mark.parametrize("name", NAMES)


@functools.cache
def small(name):
    return model_class(name).fit(
        training_on(HISTORY, SIZE, environments=3, window=2, sweeps=2 if name in ("rnn", "lstm", "skipgram") else 10)
    )


@functools.cache
def on_genres(name):
    options = {"sweeps": 2, "window": 4} if name in ("rnn", "lstm", "skipgram") else {"sweeps": 10, "window": 2}
    return OpenFit.fit(
        logs.split(logs.genre_log())[0],
        model=name,
        environments=8,
        refine=False,
        cross_fit=False,
        calibration="simulate",
        **options,
    )


def log_conditionals(model, sequences):
    timelines = timelines_of(sequences, n_states=1)
    return scipy.special.log_softmax(
        model.score_replacements(timelines, np.tile(np.arange(SIZE + 1, dtype=np.int32), (timelines.n_events, 1))),
        axis=1,
    )


def assert_rescoring_agrees(model, likelihood, sequences=([4], [0, 0], [1, 3, 3, SIZE, 7, 6, 0])):
    literal = np.vstack([naive.rescored(likelihood, each, SIZE + 1) for each in sequences])
    assert log_conditionals(model, sequences) == pytest.approx(
        scipy.special.log_softmax(np.log(literal), axis=1), abs=2e-4
    )


@every_model
def test_contract_saves_loads_and_travels(name):
    model, timelines = small(name), timelines_of([[1, 2, SIZE, 2], [5]], n_states=1)
    loaded = type(model).load(model.vocabulary, arrays.from_parquet(arrays.to_parquet(model.save())))
    for copy in (loaded, pickle.loads(pickle.dumps(model))):
        assert all(map(np.array_equal, copy.assess(timelines, 5, 0), model.assess(timelines, 5, 0)))
    found = model.assess(timelines, 500, 0)
    assert np.isfinite(found.surprise).all() and ((found.rank_p_value > 0) & (found.rank_p_value <= 1)).all()


@every_model
def test_contract_simulates_the_distribution_that_it_scores(name):
    """Each event's rank within its conditional distribution, ties broken at random, must be uniform."""
    model, users = small(name), timelines_of([[0]] * 3000, n_states=1)
    actions = model.simulate(users, np.full(3000, 4), rng.salt(0, "test"))
    assert np.array_equal(
        actions[:40], model.simulate(users.select(np.arange(10)), np.full(10, 4), rng.salt(0, "test"))
    )
    shares = np.exp(log_conditionals(model, actions.reshape(-1, 4))).round(6)
    own = shares[np.arange(len(actions)), actions][:, None]
    ranks = (shares * (shares < own)).sum(axis=1) + np.random.default_rng(0).random(len(own)) * (
        shares * (shares == own)
    ).sum(axis=1)
    for place in range(4):
        assert scipy.stats.kstest(ranks[place::4], "uniform").pvalue > 0.0005


@every_model
def test_contract_meets_alpha_on_fresh_simulations(name, monkeypatch):
    detector = on_genres(name)
    # The neural models' own budget would leave the calibration as noisy as the bound is wide.
    monkeypatch.setattr(type(detector.fitted.scorer.model), "calibration_events", 100_000)
    flagger = detector.flagger()
    users = detector.fitted.in_sample.select(np.tile(np.arange(120), 10)).replace(keys=np.arange(1200, dtype=np.uint64))
    fresh = sampling.simulated_timelines(flagger.scorer, users, rng.salt(99, "fresh"))
    scores = flagger.scorer.score(fresh)
    p_values = flagger.calibration.out_of_sample.p_values(scores.statistic, groups.groups_of(fresh, False))[1]
    for alpha in (0.01, 0.05, 0.2):
        assert (p_values <= alpha).mean() < alpha + 5 * np.sqrt(alpha / 10_000)
        assert (scores.rank_p_value <= flagger.calibration.beta(alpha)).mean() < alpha + 5 * np.sqrt(alpha / 10_000)
    # Tied events are flagged together, so alpha is used up only at a level that some event has.
    level = p_values[p_values >= 0.2].min()
    assert level < 1 and (p_values <= level).mean() > 0.75 * level


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("bag", "popular")])
def test_contract_finds_swapped_actions_whoever_else_is_in_the_batch(name):
    detector, planted = on_genres(name), inject(logs.split(logs.genre_log())[1], "swap", 0.08, 0)
    scores = detector.fitted.scorer.score(detector.timelines(planted)).statistic
    assert auc(planted.label.to_numpy(), scores) > (0.65 if name == "hmm-viterbi" else 0.85)
    assert detector.fitted.scorer.score(detector.timelines(planted[30:50])).statistic == pytest.approx(
        scores[30:50], abs=1e-4
    )


@pytest.mark.parametrize("name", ["switchingflow", "tribeflow", "ngram", "hmm"])
def test_count_models_do_not_depend_on_the_blocks(name):
    split = model_class(name).fit(training_on(HISTORY, SIZE, n_blocks=7, environments=3, window=2, sweeps=10))
    assert all(np.array_equal(values, split.save()[key]) for key, values in small(name).save().items())


def test_bag_flags_rare_actions_and_popular_the_opposite():
    timelines, gamma = timelines_of([range(SIZE)]), small("bag").vocabulary.gamma[:SIZE]
    assert small("bag").surprise(timelines, 0) == pytest.approx(-np.log(gamma))
    assert small("popular").surprise(timelines, 0) == pytest.approx(np.log(gamma))


def test_hmm_agrees_with_hmmlearn():
    model, log = small("hmm-viterbi"), timelines_of(HISTORY)
    peer = CategoricalHMM(3, n_features=SIZE + 1, n_iter=1, init_params="")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = model.start, model.moves, model.emissions.T
    assert_rescoring_agrees(model, lambda x: np.exp(peer.score(np.array(x)[:, None])))
    states = peer.predict(log.actions[:, None], log.lengths)
    assert model.surprise(log, 0) == pytest.approx(-np.log(model.emissions[log.actions, states]))
    starts, moves, emissions, log_likelihood = hmm.expected_counts(
        model.start, model.moves, model.emissions, log.offsets, log.actions
    )
    assert log_likelihood / FIXED_POINT == pytest.approx(peer.score(log.actions[:, None], log.lengths), abs=0.01)
    peer.fit(log.actions[:, None], log.lengths)
    for counts, updated in ((starts, peer.startprob_), (moves, peer.transmat_), (emissions.T, peer.emissionprob_)):
        assert counts / counts.sum(axis=-1, keepdims=True) == pytest.approx(updated, abs=1e-5)


def test_ngram_is_kneser_ney():
    assert_rescoring_agrees(small("ngram"), naive.kneser_ney(HISTORY, 2, SIZE + 1))


def test_tribeflow_scores_its_windows():
    model = small("tribeflow")
    assert_rescoring_agrees(
        model, lambda x: naive.tribeflow_likelihood(x, model.environment_actions(), model.repeats, 2)
    )


def test_tribeflow_draws_a_window_from_its_collapsed_conditional():
    model, n = small("tribeflow"), 20_000
    users, states = timelines_of([[0, 0, 6]] * n), np.ones(3 * n, np.uint16)
    others = model.counts + 3.0
    counts = others + tribeflow.count(users.offsets[:2], users.actions, states, SIZE + 1, 3)
    assert (counts - others)[[0, 6], 1].tolist() == [1, 1]
    tribes = tribeflow.Tribes(counts, counts.sum(axis=0), model.repeats, 2)
    drawn, _ = tribeflow.sweep(tribes, users.offsets, users.keys, users.actions, states, np.uint64(0))
    psi = (others + 0.001) / (others + 0.001).sum(axis=0)
    weights = psi[0] * psi[6] / (1 - psi[0])
    assert np.bincount(drawn[::3]) / n == pytest.approx(weights / weights.sum(), abs=0.012)


@pytest.mark.parametrize("name", ["rnn", "lstm"])
@pytest.mark.parametrize("flat_softmax", [400, 0])
def test_recurrent_scores_equal_rerunning_the_network(name, flat_softmax, monkeypatch):
    monkeypatch.setattr(recurrent, "FLAT_SOFTMAX", flat_softmax)
    model = model_class(name)(small(name).vocabulary, np.array(8))

    def likelihood(sequence):
        with torch.no_grad():
            return np.exp(
                -float(
                    model.network(torch.tensor(neural.as_rows(timelines_of([sequence]), 8, recurrent.WARM_UP)).long())[
                        0
                    ]
                )
            )

    assert_rescoring_agrees(model, likelihood, [[4], [1, 3, SIZE, 7]])
    assert sum(likelihood([action]) for action in range(SIZE + 1)) == pytest.approx(1, abs=1e-5)


def test_skipgram_scores_its_mixture():
    model = small("skipgram")
    weights = [model.save()[f"{name}.weight"] for name in ("sources", "contexts")]
    assert_rescoring_agrees(model, lambda x: naive.skipgram_likelihood(x, *weights, model.vocabulary.gamma, 2))


def test_neural_training_stops_when_held_out_events_get_less_likely():
    noise = np.random.default_rng(0).integers(20, size=(60, 12))
    training = training_on(list(noise[:30]), 20, window=6, sweeps=30)
    training.validation = timelines_of(list(noise[30:]))
    model_class("rnn").fit(training)
    assert len(training.trace) < 30 and training.settings.sweeps <= len(training.trace) - neural.PATIENCE


def test_cross_fitting_unmasks_counted_outliers():
    planted = inject(logs.genre_log(per_genre=30), "swap", 0.03, 0)
    detectors = [OpenFit.fit(planted, model="ngram", window=2, cross_fit=choice) for choice in (False, True)]
    masked, unmasked = (
        auc(planted.label.to_numpy(), each.fitted.scorer.score(each.timelines(planted)).statistic) for each in detectors
    )
    assert unmasked > max(masked, 0.9)


def test_an_alpha_finer_than_the_rank_can_resolve_is_warned_of():
    log = logs.genre_log(n_users=300, n_genres=1, per_genre=4)
    detector = OpenFit.fit(log, model="ngram", window=1, statistic="rank", cross_fit=False)
    rates = error_rates(detector.fitted, detector.flagger().calibration, 0.01)
    assert rates["beta"] == 0 and "finer than the statistic" in rates["warnings"][0]
