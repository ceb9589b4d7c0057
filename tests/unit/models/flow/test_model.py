import numpy as np
import pytest

import naive
from arrays_of import sticky_sequences, timelines_of, training_on
from switchingflow.data.sequences import CONTEXT, MEMORY
from switchingflow.kernels.flow import messages as flow_messages
from switchingflow.kernels.flow import replacements as flow_replacements
from switchingflow.models.base import NullModel, drawn_candidates, panel_starts
from switchingflow.models.flow import model as flow
from switchingflow.models.flow.model import SwitchingFlow

SIZE = 45


TESTS = [[3], [0, 0, 0], [17, 16, 2, SIZE, 31, 30, 30, 44]]


def fitted(preset="default", sequences=None):
    training = training_on(sequences or sticky_sequences(80, 20, SIZE), SIZE, preset=preset, environments=5, sweeps=8)
    return SwitchingFlow.fit(training), training


def literal(model, sequences, preferences=None):
    p, tables = model.parameters, naive.flow_tables(model)
    preferences = p.shares if preferences is None else preferences
    return np.vstack(
        [
            naive.rescored(lambda x: naive.flow_likelihood(x, *tables, p.q * p.rho, preferences), each, SIZE + 1)
            for each in sequences
        ]
    )


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(("dense_bytes", "hub_cells"), [(10**9, 10**6), (0, 10**6), (0, 100)])
def test_fast_scores_equal_replace_and_rescore(preset, dense_bytes, hub_cells, monkeypatch):
    monkeypatch.setattr(flow, "DENSE_BYTES", dense_bytes)
    monkeypatch.setattr(flow, "HUB_CELLS", hub_cells)
    model, timelines = fitted(preset)[0], timelines_of(TESTS)
    likelihoods, gamma, n = literal(model, TESTS), model.vocabulary.gamma, model.vocabulary.n_candidates
    own = likelihoods[np.arange(timelines.n_events), timelines.actions]
    found = model.assess(timelines, 500, 0)
    assert found.surprise == pytest.approx(-np.log(own / likelihoods.sum(axis=1) / gamma[timelines.actions]), abs=1e-4)
    assert model.surprise(timelines, 0) == pytest.approx(found.surprise, abs=1e-4)
    at_most = (likelihoods / gamma <= (own / gamma[timelines.actions])[:, None] * 1.0001)[:, :n].sum(axis=1)
    is_new = timelines.actions == SIZE
    assert found.rank_p_value == pytest.approx((at_most + is_new) / (n + is_new))


def test_ranks_over_several_strips_of_actions_equal_those_of_listed_replacements():
    sequences = sticky_sequences(200, 20, 150)
    model, timelines = (
        SwitchingFlow.fit(training_on(sequences, 150, environments=3, sweeps=4)),
        timelines_of(sequences[:9]),
    )
    fast, listed = model.assess(timelines, 500, 0), NullModel._assess_batch(model, timelines, 150, 0)
    assert fast.rank_p_value == pytest.approx(listed.rank_p_value)
    assert fast.surprise == pytest.approx(model.surprise(timelines, 0), abs=1e-4)


def test_sampled_ranks_are_literal_ranks_among_t_actions_with_the_observed_one():
    model, timelines = fitted()[0], timelines_of(TESTS)
    scores, expected = literal(model, TESTS) / model.vocabulary.gamma, []
    for row, action, start in zip(scores, timelines.actions, panel_starts(timelines, SIZE, 10, 3)):
        sample = [action, *(code for code in (start + np.arange(10)) % SIZE if code != action)][:10]
        expected.append(np.mean(row[sample] <= row[action] * 1.0001))
    assert model.assess(timelines, 10, 3).rank_p_value == pytest.approx(expected)
    assert NullModel._assess_batch(model, timelines, 10, 3).rank_p_value == pytest.approx(expected)


def test_fresh_candidates_are_literal_ranks_among_each_events_own_sample():
    model, timelines = fitted("paper")[0], timelines_of(TESTS)
    scores, expected = literal(model, TESTS) / model.vocabulary.gamma, []
    for row, action, drawn in zip(scores, timelines.actions, drawn_candidates(timelines, SIZE, 10, 3)):
        expected.append(np.mean(row[[action, *drawn[drawn != action]][:10]] <= row[action] * 1.0001))
    assert model.assess(timelines, 10, 3, fresh_candidates=True).rank_p_value == pytest.approx(expected)


def test_history_gives_taste_and_context():
    model, _ = fitted()
    timelines = timelines_of([[5, 6, 1, 2, 20, 3]], n_states=2)
    timelines.roles[:4], timelines.states[:2] = [MEMORY, MEMORY, CONTEXT, CONTEXT], [[3, 5], [2, 5]]
    preferences = model.parameters.preference_mass * model.parameters.shares + [0, 0.5, 1, 0, 0]
    expected = np.log(literal(model, [[1, 2, 20, 3]], preferences / preferences.sum())[2:])
    found = model.score_replacements(timelines, np.tile(np.arange(SIZE + 1, dtype=np.int32), (2, 1)))
    assert found - found[:, :1] == pytest.approx(expected - expected[:, :1], abs=1e-4)


def test_held_out_likelihood_is_the_forward_likelihood():
    model, t = fitted()[0], timelines_of(TESTS[2:])
    found = flow_messages.log_likelihood(model.flow, t.offsets, t.actions, t.states, t.history_index, t.roles)
    assert found * t.n_events == pytest.approx(np.log(literal(model, TESTS[2:])[0, 17]), abs=1e-3)


def test_a_counted_outlier_scores_as_if_the_model_had_not_seen_it():
    normal = [np.arange(20) % 5 + 5 * (i % 3) for i in range(60)]
    odd = normal[0].copy()
    odd[10] = 12
    model, training = fitted(sequences=[odd, *normal[1:]])
    plain = timelines_of([odd])
    in_sample = plain.replace(history_index=np.arange(20, dtype=np.int32), states=training.corpus.blocks[0].states[:20])
    masked, left_out = model.surprise(plain, 0)[10], model.surprise(in_sample, 0)[10]
    unseen = fitted(sequences=normal)[0].surprise(plain, 0)[10]
    assert left_out > masked + 1
    assert abs(left_out - unseen) < abs(masked - unseen) / 2


def test_expected_actions_are_the_likeliest_others():
    model, timelines = fitted()[0], timelines_of(TESTS[2:])
    likelihoods = literal(model, TESTS[2:])
    likelihoods[np.arange(8), timelines.actions] = likelihoods[:, SIZE] = 0
    assert np.array_equal(model.expected(timelines)[:, 0], likelihoods.argmax(axis=1))
    counts = np.bincount(model.parameters.cells // 5, model.parameters.counts, (SIZE + 1) ** 2).reshape(SIZE + 1, -1)
    assert counts[0, flow_replacements.commonest(model.flow.successors, 3)[0]].sum() == pytest.approx(
        np.sort(counts[0])[-3:].sum()
    )


@pytest.mark.parametrize("samples", [50, 200])
def test_theorem_4_1_bounds_the_error_of_sampling(samples):
    """Here the codes are in order of popularity, the worst case for a sample that is a run of them."""
    errors = []
    for seed in range(5):
        sequences = sticky_sequences(600, 20, 900, seed)
        model = SwitchingFlow.fit(training_on(sequences[100:], 900, environments=3, sweeps=4))
        timelines = timelines_of(sequences[:40])
        errors.append(
            model.assess(timelines, samples, seed, True).rank_p_value - model.assess(timelines, 900, seed).rank_p_value
        )
    assert np.std(errors) > 0
    for epsilon in (0.05, 0.1, 0.15):
        assert np.mean(np.array(errors) >= epsilon) <= np.exp(-2 * epsilon**2 * samples)
