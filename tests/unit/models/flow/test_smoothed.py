import numpy as np

from arrays_of import timelines_of
from switchingflow.data.corpus import LocalCorpus
from switchingflow.kernels.flow import gibbs
from switchingflow.models.flow import smoothed
from switchingflow.models.flow.counts import Parameters, number_transitions


def test_blocks_that_hold_only_their_own_rows_add_up_to_the_whole_table():
    random, size = np.random.default_rng(0), 30
    log = timelines_of([random.integers(user, user + 6, 50).tolist() for user in range(24)]).for_fitting()
    log = log.replace(states=(2 * random.integers(8, size=log.n_events) + (log.positions % 7 == 0)).astype(np.uint16))
    (whole, pairs), (parts, _) = (number_transitions(LocalCorpus(log.batches(n)), size, 2) for n in (10**6, 300))
    shape, [block], targets = (len(pairs) + 1, size, 8), whole.blocks, np.append(0, pairs % size)
    transitions, _, arrivals, _ = gibbs.count(block.offsets, block.actions, block.rows, block.states, *shape)
    counts = parts.total(lambda part, _: smoothed.count_block(part, part.states, shape))
    assert max(len(part.table_rows) for part in parts.blocks) < len(pairs) / 2
    assert np.array_equal(counts[0].toarray(), transitions)

    priors = Parameters(*[None] * 3, np.zeros(8), 0.5, None, 1.0, 20.0, 5.0)
    np.add.at(arrivals, targets, transitions > 0)
    assert np.array_equal(smoothed.conditionals(counts, targets, priors, np.ones(size), 0).arrivals.values, arrivals)
