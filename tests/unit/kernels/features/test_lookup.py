import numpy as np
import pytest

from switchingflow.kernels.features import lookup


@pytest.mark.parametrize("n_keys", [0, 1, 1000])
@pytest.mark.parametrize("lowest", [0, 2**63 - 2**20], ids=["spread", "all in the last slot"])
def test_a_table_answers_as_a_dict_does(n_keys, lowest):
    random = np.random.default_rng(0)
    wanted = random.permutation(np.unique([lowest, 2**63 - 1, *random.integers(lowest, 2**63, 2000)]))
    keys, values = wanted[:n_keys], random.integers(2**31, size=(2, n_keys), dtype=np.int32)
    known = dict(zip(keys.tolist(), values.T.tolist()))
    found = lookup.values_of(lookup.table_of(keys, *values), wanted)
    assert found.T.tolist() == [known.get(key, [0, 0]) for key in wanted.tolist()]
