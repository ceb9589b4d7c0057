"""The profile may spare a log the search for ids that look like one, but only if it has none."""

import functools
import operator

import numpy as np
import pyarrow as pa
import pytest

from switchingflow.reading import spellings

IDS = ["Ann", "ann", "ANN", "Bob", "bob", "Eve", "zoë", "ZOË", "7", "7.0", "8.0", "9", None]


def profiled(batches):
    tables = (pa.table({"id": pa.array(batch, pa.string())}) for batch in batches)
    return functools.reduce(operator.add, (spellings.Spellings.of(table, "id") for table in tables))


@pytest.mark.parametrize("most_listed", [0, 3, spellings.MOST_LISTED])
def test_no_lookalikes_are_missed_in_any_batches_and_few_ids_are_judged_exactly(monkeypatch, most_listed):
    monkeypatch.setattr(spellings, "MOST_LISTED", most_listed)
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(300):
        batches = [random.choice(IDS, random.integers(4)).tolist() for _ in range(3)]
        distinct = {each for batch in batches for each in batch if each}
        has_some = len({each.lower().removesuffix(".0") for each in distinct}) < len(distinct)
        found = profiled(batches)
        assert (found.listed is None) == (len(distinct) > most_listed)
        assert found.may_have_lookalikes == has_some or (found.listed is None and not has_some)
        outcomes.add(has_some)
    assert outcomes == {True, False}
