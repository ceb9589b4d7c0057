import itertools

import numpy as np
import pytest

from switchingflow.evidence.sequence import attribution
from switchingflow.evidence.sequence.refine.classifier import Classifier
from switchingflow.evidence.sequence.refine.mixture import Mixture

FAMILIES = {"surprise": "null model", "own_lift": "user's own memory", "gap": "time", "gap_by_user": "time"}


def test_shares_are_the_mean_gains_over_every_order_of_the_families():
    random = np.random.default_rng(0)
    layers = [random.standard_normal(shape, np.float32) for shape in ((4, 8), 8, (8, 2), 2)]
    classifier = Classifier([layers], list(FAMILIES), Mixture(["swap"], [[0, -100, 1]], [1], -1e4))
    event, typical = random.standard_normal(4, np.float32), random.standard_normal((5, 4), np.float32)

    def value(chosen):
        return classifier.log_ratios(np.where([each in chosen for each in FAMILIES.values()], event, typical)).mean()

    shares, orders = (
        attribution.shares_of_score(classifier, event, typical),
        list(itertools.permutations(set(FAMILIES.values()))),
    )
    for family in orders[0]:
        gains = [value(order[: order.index(family) + 1]) - value(order[: order.index(family)]) for order in orders]
        assert shares[family] == pytest.approx(np.mean(gains), abs=1e-6)
    assert sum(shares.values()) == pytest.approx(classifier.log_ratios(event[None]).item(), abs=1e-6)
