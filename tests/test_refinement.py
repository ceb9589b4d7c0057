import itertools

import numpy as np
import pandas as pd
import pytest

import logs
import naive
from arrays_of import sticky_sequences, timelines_of, training_on
from switchingflow.corpus import LocalCorpus
from switchingflow.engine.local import LocalDetector
from switchingflow.evaluation.injection import inject
from switchingflow.kernels import memory_features, pair_features, smoothing
from switchingflow.refine import associations, network, phrases, vectors
from switchingflow.sequences import CONTEXT, MEMORY
from switchingflow.stats.metrics import auc


@pytest.mark.parametrize("seed", range(4))
def test_memory_counts_match_the_reference(seed):
    ids = np.random.default_rng(seed).integers(-4, 4, 45).tolist()
    timelines = timelines_of([[9, 9], ids])
    timelines.roles[: 2 + 2 * seed], timelines.roles[2 : 2 + seed] = CONTEXT, MEMORY
    found = memory_features.memory_counts(timelines.offsets, timelines.ids, timelines.roles)
    assert [dict(zip(memory_features.NAMES, row)) for row in found] == [
        naive.memory_counts(ids, t, seed, 2 * seed) for t in range(2 * seed, 45)
    ]


@pytest.mark.parametrize("counted", [False, True])
def test_pair_features_match_the_reference(counted):
    sequences = [each.tolist() for each in sticky_sequences(20, 30, 12)]
    vocabulary = training_on(sequences, 12).vocabulary
    tables = associations.learn(LocalCorpus([]), timelines_of(sequences), vocabulary, vocabulary, 1.0, 1, 0)
    timelines, own, t = timelines_of(sequences[:1]), sequences[0], 12
    found = tables.features(timelines.changed(origins=np.arange(30, dtype=np.int32)) if counted else timelines, 0)[0][t]

    def steps(a, b, distances):
        return sum(
            each[i] == a and each[i + d] == b and not (counted and each is own and t in (i, i + d))
            for each in sequences
            for d in distances
            for i in range(30 - d)
        )

    x, totals, span = own[t], np.bincount(np.concatenate(sequences)), range(1, 9)
    chance = (totals[x] - counted) * totals / 600
    together = {y: steps(x, y, span) + (x != y) * steps(y, x, span) for y in set(own)}
    lifts = {
        y: np.log((n + 0.3) / (chance[y] * sum(30 - d for d in span) / 30 * (1 + (x != y)) + 0.3))
        for y, n in together.items()
    }
    expected = []
    for offset in (-1, 1, -2, 2):
        y = own[t + offset]
        for pair in [(y, x), (x, y)][:: -1 if offset > 0 else 1]:
            expected.append(np.log((steps(*pair, [abs(offset)]) + 0.3) / (chance[y] + 0.3)))
        expected.append(lifts[y])
    for low, high in ((1, 8), (9, 24)):
        near = [y for s, y in enumerate(own) if low <= abs(s - t) <= high and y != x]
        cosine = np.mean([together[y] / np.sqrt((totals[x] - counted + 1) * (totals[y] + 1)) for y in near])
        values = [lifts[y] for y in near]
        expected += [
            np.log1p(len(near)),
            np.mean(values),
            max(*values, 0),
            np.log1p(sum(together[y] > 0 for y in near)),
            np.log(cosine + 1e-3),
        ]
    assert found[:22] == pytest.approx(expected, abs=1e-4)
    assert found[24:] == pytest.approx(
        [np.log1p(totals[x] - counted), np.log((steps(x, x, [1]) + 0.3) / (totals[x] - counted + 2))], abs=1e-4
    )


def test_similarities_match_the_reference():
    random = np.random.default_rng(0)
    tables = random.normal(size=(2, 2, 30, 16)).astype(np.float32)
    tables = (pair_features.UNIT * tables / np.linalg.norm(tables, axis=3, keepdims=True)).astype(np.int8)
    timelines, views = timelines_of([random.permutation(30)]), np.arange(30) % 2
    found = pair_features.similarities(*tables, views, timelines.offsets, timelines.actions, timelines.roles)
    for t in (10, 11):
        earlier, later = tables[:, views[t], timelines.actions] / pair_features.UNIT
        cosines = np.append(earlier[:t] @ later[t], later[t:] @ earlier[t])
        apart, rest = abs(np.arange(30) - t), earlier.sum(axis=0) - earlier[t]
        close, near, wide = (cosines[(apart > 0) & (apart <= reach)] for reach in (3, 8, 48))
        expected = [cosines[t - 1], cosines[t + 1], close.mean(), near.mean(), near.max(), wide.mean(), wide.max()]
        expected += [
            np.mean(wide.clip(0) ** 3) ** (1 / 3),
            rest @ later[t] / np.linalg.norm(rest),
            np.linalg.norm(rest) / 29,
        ]
        assert found[t] == pytest.approx(expected, abs=1e-4)


def test_trait_gaps_match_the_reference():
    random = np.random.default_rng(0)
    traits, own = random.normal(size=(2, 30, 3)).astype(np.float32), random.permutation(30)
    timelines, views = timelines_of([[1, 2], own]), np.arange(32) % 2
    found = pair_features.trait_gaps(traits, views, timelines.offsets, timelines.actions, timelines.roles)[2:]
    for t in (0, 3, 16, 29):
        values = traits[t % 2, own]
        sides = [side - values[t] for r in (1, 8) for side in (values[max(t - r, 0) : t], values[t + 1 : t + 1 + r])]
        gaps = [side.sum(axis=0) / (1 if i < 2 else len(side) + 0.5) for i, side in enumerate(sides)]
        assert found[t] == pytest.approx(np.concatenate([values[t], *gaps, *np.abs(gaps)]), abs=1e-5)


@pytest.mark.parametrize("length", phrases.PLACES)
@pytest.mark.parametrize("counted", [False, True])
def test_phrase_features_match_the_reference(length, counted):
    sequences = np.random.default_rng(0).integers(4, size=(20, 12))
    timelines, identified = timelines_of(sequences[:1]), np.array([0, 1])
    counts = phrases.count_phrases(timelines_of(sequences), identified, length)
    if counted:
        timelines = timelines.changed(origins=np.arange(12, dtype=np.int32))
    every = [tuple(each[i : i + length]) for each in np.minimum(sequences, 2) for i in range(13 - length)]
    for t, found in enumerate(phrases.phrase_features(counts, timelines, identified)):
        expected = []
        for place in phrases.PLACES[length]:
            if not 0 <= t - place <= 12 - length:
                expected += [0, 0]
                continue
            own = every[t - place]
            alike = [each for each in every if each[:place] + each[place + 1 :] == own[:place] + own[place + 1 :]]
            chance = (len(alike) - counted) * np.mean([each[0] == own[place] for each in every])
            expected += [np.log((alike.count(own) - counted + 1) / (chance + 1)), np.log1p(chance)]
        assert found == pytest.approx(expected, abs=1e-5)


def test_a_view_learns_which_actions_come_first_and_which_follow_which():
    """Users walk up one of six ladders of twenty actions."""
    random = np.random.default_rng(0)
    walks = [20 * (user % 6) + np.sort(random.choice(20, 10, replace=False)) for user in range(600)]
    view = vectors.learn_view(timelines_of(walks), np.ones(6000, bool), 120, 0)
    assert (np.diff(view.traits[:, 0].reshape(6, 20)[:, ::3]) > 0).all()
    follows = view.sources.astype(float) @ view.sinks.T / pair_features.UNIT**2
    firsts = np.flatnonzero(np.arange(120) % 20 < 17)
    assert follows[firsts, firsts + 3].mean() > follows[firsts + 3, firsts].mean() + 0.2
    assert follows[firsts, firsts + 3].mean() > follows[firsts, (firsts + 23) % 120].mean() + 0.5


def test_surroundings_match_the_reference():
    values = np.random.default_rng(0).normal(size=(12, 2)).astype(np.float32)
    found = smoothing.surroundings(values, np.array([0, 3, 12]), np.array([4]))
    for t, (start, end) in ((0, (0, 3)), (5, (3, 12)), (11, (3, 12))):
        sides = [side for r in (1, 4) for side in (values[max(t - r, start) : t], values[t + 1 : min(t + 1 + r, end)])]
        assert found[t] == pytest.approx(
            np.concatenate([side.sum(axis=0) / (len(side) + 0.5) for side in sides]), abs=1e-5
        )


def test_network_logits_match_numpy_and_do_not_depend_on_the_batch():
    random = np.random.default_rng(0)
    shapes = [shape for a, b in itertools.pairwise((37, 64, 32, 4)) for shape in ((a, b), b)]
    w, inputs = [random.standard_normal(shape, np.float32) for shape in shapes], random.normal(size=(101, 37))
    found = network.logits(w, inputs)
    assert found == pytest.approx(((inputs @ w[0] + w[1]).clip(0) @ w[2] + w[3]).clip(0) @ w[4] + w[5], abs=1e-3)
    assert all((network.logits(w, inputs[start:]) == found[start:]).all() for start in (1, 6, 100))


def test_network_gradients_match_torch():
    import torch

    random = np.random.default_rng(0)
    layers = [random.normal(size=shape) for a, b in itertools.pairwise((5, 7, 6, 3)) for shape in ((a, b), b)]
    inputs, classes = random.normal(size=(11, 5)), random.integers(3, size=11)
    w = [torch.tensor(layer, requires_grad=True) for layer in layers]
    logits = ((torch.tensor(inputs) @ w[0] + w[1]).relu() @ w[2] + w[3]).relu() @ w[4] + w[5]
    torch.nn.functional.cross_entropy(logits, torch.tensor(classes)).backward()
    for found, expected in zip(network.gradients(layers, inputs, classes), w):
        assert found == pytest.approx(expected.grad.numpy())


@pytest.fixture(scope="module")
def refined():
    history, later = logs.split(logs.genre_log(n_users=200, length=100, n_genres=10), 70)
    detector = LocalDetector.fit(history, environments=16, sweeps=10)
    return detector, detector.judge(), later


@pytest.mark.parametrize("kind", ["swap", "uniform", "insert", "run"])
def test_every_kind_of_outlier_scores_high(refined, kind):
    detector, judge, later = refined
    planted = inject(later, kind, 0.05, 1)
    verdicts, labels = judge(detector.timelines(planted), 0.05), planted.label.to_numpy()
    assert judge.scorer.statistic == "refined"
    assert auc(labels, verdicts.score) > 0.9
    assert all(bool(reason) == (p <= 0.05) for reason, p in zip(verdicts.reason, verdicts.p_value))
    if kind == "run":
        assert (
            auc(labels, verdicts.score)
            > auc(labels, judge.scorer.model.surprise(detector.timelines(planted), 0)) + 0.05
        )
        assert np.mean(["run" in reason for reason in verdicts.reason[labels] if reason]) > 0.7


def test_alpha_holds_and_flags_do_not_pile_up_on_short_or_new_users(refined):
    detector, judge, later = refined
    assert 0.025 < (judge(detector.timelines(later), 0).p_value <= 0.05).mean() < 0.065
    for length in (1, 2, 6, 30):
        newcomers = later.assign(user=[f"new{i // length:05}" for i in range(len(later))])
        assert (judge(detector.timelines(newcomers), 0).p_value <= 0.05).mean() < 0.075


def test_outliers_in_the_training_log_are_not_masked(refined):
    history, later = logs.split(logs.genre_log(n_users=200, length=100, n_genres=10), 70)
    planted, (detector, judge, _) = inject(later, "swap", 0.1, 2), refined
    apart = auc(planted.label.to_numpy(), judge(detector.timelines(planted), 0).score)
    both = pd.concat([history, planted]).sort_values(["user", "time"])
    together = LocalDetector.fit(both, environments=16, sweeps=10)
    verdicts = together.judge()(together.timelines(both), 0)
    assert verdicts.counted.all()
    assert auc(planted.label.to_numpy(), verdicts.score[both.time >= 70]) > apart - 0.03


def test_cases_with_an_ending_of_their_own():
    """In a process log, the last steps of a case occur nowhere else, so not all of them may be held out."""
    steps = np.tile(np.arange(10), 700)
    log = pd.DataFrame({"user": np.repeat(np.arange(700), 10), "time": steps, "action": steps.astype(str)})
    planted = inject(log, "swap", 0.02, 0)
    detector = LocalDetector.fit(planted, environments=4, sweeps=8)
    assert auc(planted.label.to_numpy(), detector.judge()(detector.timelines(planted), 0).score) > 0.97
