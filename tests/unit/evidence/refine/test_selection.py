import numpy as np
import pytest

from switchingflow.data.shape import Shape
from switchingflow.evidence.sequence.refine import examples, network, selection

# Each but the first stands for an optional family.
NAMES = ["surprise", "step_own_pair", "pair_near_met", "walk_next", "echo", "step_next", "source_next", "is_action_0"]


def test_a_feature_stays_if_any_kind_needs_it_and_goes_if_it_is_noise_or_a_copy():
    random = np.random.default_rng(0)
    classes, inputs = random.choice(3, 40_000, p=[0.8, 0.17, 0.03]), random.normal(size=(40_000, 8))
    inputs[:, [0, 2]] += 1.5 * (classes == 1)[:, None]
    inputs[:, 1] = -inputs[:, 0]
    inputs[:, 4] += 2 * (classes == 2)
    inputs = inputs.astype(np.float16)
    pilot = network.train(inputs, classes, np.arange(20_000), 3, 0, np.zeros(2))
    assert selection.useful(pilot, inputs[20_000:], classes[20_000:], NAMES) == ["surprise", "pair_near_met", "echo"]
    assert selection.useful(pilot, inputs[-200:], classes[-200:], NAMES) == NAMES  # too few to tell


@pytest.mark.parametrize("n_targets", [500, 20_000, 50_000, 100_000, 400_000])
def test_the_rounds_spend_the_budget_and_the_pilot_has_every_kind(n_targets):
    pilot, rest = examples.plan(n_targets, Shape(), examples.MOST_CYCLES)
    budget = min(
        examples.TRAINING_EVENTS, examples.MOST_CYCLES * max(len(examples.ROUNDS) * n_targets, examples.CYCLE_EVENTS)
    )
    assert [each.rates for each in pilot] == examples.ROUNDS
    assert sum(each.share for each in pilot + rest) * n_targets == pytest.approx(budget)
    assert all(0 < each.share <= 1 for each in pilot + rest)
