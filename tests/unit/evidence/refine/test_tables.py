"""Each table against plain counting."""

import itertools
from collections import Counter

import numpy as np
import pytest

from arrays_of import sticky_sequences, timelines_of, training_on
from switchingflow.data.shape import Shape
from switchingflow.evidence.sequence.refine import contexts
from switchingflow.evidence.sequence.refine.contexts import END, START, ContextCounts, Window
from switchingflow.evidence.sequence.refine.precedence import Precedence
from switchingflow.evidence.sequence.refine.variants import Variants

SEQUENCES = [each.tolist() for each in sticky_sequences(40, 7, 9)]
LOG = timelines_of(SEQUENCES)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("shift", [0, 1])
def test_step_probabilities_are_witten_bell_without_the_event_itself(own, shift):
    table, window = ContextCounts.learn(LOG, Shape(complete=True), 9), Window(LOG, np.arange(LOG.n_events))
    found = table.estimate(
        contexts.step(*(window[shift + back] for back in (-2, -1, 0))), 0.1, np.full(LOG.n_events, own)
    )
    by_sequence = [[tuple([START, START, *each, END][i : i + 3]) for i in range(8)] for each in SEQUENCES]
    every = Counter(triple for each in by_sequence for triple in each)
    for triple, probability in zip((triple for each in by_sequence for triple in each[shift:][:7]), found.probability):
        alike = {other: n for other, n in (every - Counter([triple] * own)).items() if other[:2] == triple[:2]}
        mass = max(len(alike), 1)
        assert probability == pytest.approx((alike.get(triple, 0) + 0.1 * mass) / (sum(alike.values()) + mass))


def test_precedence_finds_the_rarest_presence_and_absence_on_each_side():
    largest, _ = Precedence.learn(LOG, training_on(SEQUENCES, 9).vocabulary).strangest(LOG)
    events = [(each[t], (set(each[:t]), set(each[t + 1 :]))) for each in SEQUENCES for t in range(7)]
    for (action, sides), found in list(zip(events, largest))[:30]:
        for side, present in np.ndindex(2, 2):
            shares = [
                np.mean([0, 1, *((other in theirs[side]) == present for same, theirs in events if same == action)])
                for other in range(9)
                if (other in sides[side]) == present
            ]
            assert found[side, present] == pytest.approx(-np.log(min(shares, default=1)), abs=1e-5)


@pytest.mark.parametrize("own", [False, True])
def test_the_distance_is_the_mean_to_the_three_nearest_other_cases(own):
    cases = SEQUENCES[:20] + SEQUENCES[:3] * 2 + [[1]]
    log = timelines_of(cases)
    terms = [Counter([*each, *itertools.pairwise(each)]) for each in cases]
    vectors = np.array([[np.sqrt(each[term] / each.total()) for term in set().union(*terms)] for each in terms])
    nearest = np.sort(np.linalg.norm(vectors[:, None] - vectors, axis=2), axis=1)[:, own : own + 3]
    asked = log.replace(history_index=log.positions.astype(np.int32)) if own else log
    assert Variants.learn(log).distances(asked) == pytest.approx(nearest.mean(axis=1), abs=1e-4)
