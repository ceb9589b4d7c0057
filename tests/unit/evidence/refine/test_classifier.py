import dataclasses
import itertools

import numpy as np
import pytest

from switchingflow.data.sequences import MAX_PIECE, Timelines
from switchingflow.evidence.sequence.refine import network
from switchingflow.evidence.sequence.refine.classifier import PAIRS, Classifier
from switchingflow.evidence.sequence.refine.mixture import Mixture

RANDOM = np.random.default_rng(0)
SHAPES = [shape for a, b in itertools.pairwise((2, 8, 2)) for shape in ((a, b), b)]
MEMBERS = [[RANDOM.standard_normal(shape, np.float32) for shape in SHAPES] for _ in PAIRS]
CLASSIFIER = Classifier(MEMBERS, ["surprise", "own_lift"], Mixture(["swap"], [[0, -100, 1]], [1]), MAX_PIECE)
USERS = Timelines.of(np.arange(0, 201, 5), np.arange(40, dtype=np.uint64), np.zeros(200, np.int64))


@pytest.mark.parametrize(
    ("n_members", "judges"), [(6, [[3, 4, 5], [1, 2, 5], [0, 2, 4], [0, 1, 3]]), (4, [[0], [1], [2], [3]])]
)
def test_held_out_and_new_events_of_a_user_meet_the_same_networks_which_never_saw_them(n_members, judges):
    classifier = dataclasses.replace(CLASSIFIER, members=MEMBERS[:n_members])
    folds, inputs = classifier.folds_of(USERS, 0), RANDOM.standard_normal((200, 2), np.float32)
    assert np.array_equal(folds, classifier.folds_of(USERS, 0, held_out=True))
    assert set(folds) == {0, 1, 2, 3} and (folds.reshape(40, 5) == folds[::5, None]).all()
    expected = [
        np.diff(np.mean([network.logits(MEMBERS[each], row[None]) for each in judges[fold]], axis=0)).item()
        for fold, row in zip(folds, inputs)
    ]
    assert classifier.log_ratios(inputs, folds)[:, 0].tolist() == expected


@pytest.mark.parametrize("averages", [False, True])
def test_a_stored_classifier_keeps_its_way_of_choosing_networks(averages):
    stored = dataclasses.replace(CLASSIFIER, averages=averages)
    loaded = Classifier.load(stored.save(), stored.describe())
    assert (loaded.folds_of(USERS, 0) is None) == averages
