import numpy as np
import pytest

from arrays_of import sticky_sequences, timelines_of, training_on
from switchingflow.data.corpus import LocalCorpus
from switchingflow.data.sequences import NOT_IN_HISTORY
from switchingflow.data.shape import Shape
from switchingflow.evidence.sequence.refine.tables import learn
from switchingflow.kernels.features import pair_features


@pytest.mark.parametrize("in_sample", [False, True])
def test_pair_features_match_the_reference(in_sample):
    sequences = [each.tolist() for each in sticky_sequences(20, 30, 12)]
    vocabulary = training_on(sequences, 12).vocabulary
    tables = learn(LocalCorpus([]), timelines_of(sequences), vocabulary, vocabulary, Shape(), 1.0, 1, 0).associations
    timelines, own, t = timelines_of(sequences[:1]), sequences[0], 12
    known = np.arange(30, dtype=np.int32) if in_sample else timelines.history_index
    found = pair_features.pair_features(tables.pairs, timelines.offsets, timelines.actions, known, timelines.roles)[t]

    def steps(a, b, distances):
        return sum(
            each[i] == a and each[i + d] == b and not (in_sample and each is own and t in (i, i + d))
            for each in sequences
            for d in distances
            for i in range(30 - d)
        )

    x, totals, span = own[t], np.bincount(np.concatenate(sequences)), range(1, 9)
    chance = (totals[x] - in_sample) * totals / 600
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
        cosine = np.mean([together[y] / np.sqrt((totals[x] - in_sample + 1) * (totals[y] + 1)) for y in near])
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
        [np.log1p(totals[x] - in_sample), np.log((steps(x, x, [1]) + 0.3) / (totals[x] - in_sample + 2))], abs=1e-4
    )


def test_similarities_match_the_reference():
    random = np.random.default_rng(0)
    tables = random.normal(size=(2, 2, 30, 64)).astype(np.float32)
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


def test_remembered_pairs_change_no_feature():
    """With 400 actions, pairs take each other's places. A target that is alone in its call has nothing to recall."""
    sequences = list(np.random.default_rng(0).integers(400, size=(60, 40)))
    vocabulary, timelines = training_on(sequences, 400).vocabulary, timelines_of(sequences)
    pairs = learn(LocalCorpus([]), timelines, vocabulary, vocabulary, Shape(), 1.0, 1, 0).associations.pairs
    known = np.where(timelines.owners % 3, NOT_IN_HISTORY, timelines.positions).astype(np.int32)

    def features(t):
        return pair_features.pair_features(pairs, t.offsets, t.actions, known, t.roles)

    alone = [features(timelines.aimed_at(np.array([each]))) for each in timelines.targets]
    assert np.array_equal(features(timelines), np.vstack(alone))
