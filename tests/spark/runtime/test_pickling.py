import pickle

import numpy as np
import pytest

from switchingflow.engines.spark.runtime.pickling import narrowed


@pytest.mark.parametrize("kind", ["i2", "u2", "i4", ">i4", "i8", "u8", "f8", "?"])
@pytest.mark.parametrize("extreme", [0, 255, 256, 65_535, 65_536, 2**32 - 1, 2**32, -1, -(2**63)])
def test_an_array_arrives_as_it_was(kind, extreme):
    given = np.append(np.arange(2999) % 7, extreme).astype(kind).reshape(-1, 3)
    for sent in (given, given[::-1, 1:], np.asfortranarray(given)):
        [found] = pickle.loads(pickle.dumps(narrowed([sent])))
        assert found.dtype.newbyteorder("=") == sent.dtype.newbyteorder("=") and np.array_equal(found, sent)
        assert found.flags.writeable and (found.flags.c_contiguous or not sent.flags.c_contiguous)


def test_small_integers_take_less_room():
    assert len(narrowed({"codes": np.arange(50_000)}).content) < 2.01 * 50_000


def test_a_class_that_no_module_has_is_sent_along():
    class Own:
        size = 3

    assert pickle.loads(narrowed(Own()).content).size == 3
