import numpy as np
import pytest

from switchingflow.stats.survival import SurvivalFunction


@pytest.mark.parametrize("seed", range(3))
def test_a_surprise_is_minus_the_log_of_the_tail_and_goes_on_rising(seed):
    rarity = SurvivalFunction.of(3 * np.random.default_rng(seed).exponential(size=200_000))
    assert rarity.surprise(np.array([3.0, 9.0, 18.0])) == pytest.approx([1, 3, 6], abs=0.15)
    assert (np.diff(rarity.surprise(np.linspace(1, 500, 100))) > 0).all()


@pytest.mark.parametrize("sample", [[7.0], [7.0] * 500, [7.0] * 499 + [8.0]])
def test_ties_are_no_surprise_and_what_lies_beyond_them_is(sample):
    usual, far = SurvivalFunction.of(np.array(sample)).surprise(np.array([7.0, 20.0]))
    assert usual == 0 and (far > 5 or len(sample) == 1)
