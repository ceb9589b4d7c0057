"""A calibration and an input's counts without a model: normal scores are standard normal, and outliers' are shifted."""

from types import SimpleNamespace

import numpy as np
import scipy.stats

from switchingflow.calibration.fdr import PValues
from switchingflow.calibration.nulls import GroupedNull
from switchingflow.calibration.reference import Calibration, Reference
from switchingflow.calibration.users import UserRule
from switchingflow.data.counts import SparseCounts
from switchingflow.findings.tally import InputCounts

NONE = np.empty(0)


def normal_scores(random, n, user_events=1, alike=0.0):
    """A share `alike` of the variance is common to each user's events, so their flags come in clumps."""
    common = np.repeat(random.normal(size=-(-n // user_events)), user_events)[:n]
    return np.sqrt(alike) * common + np.sqrt(1 - alike) * random.normal(size=n)


def p_values(reference, scores):
    return reference.p_values(scores, np.zeros(len(scores), int))[1]


def calibration(random, n=50_000, user_events=1, alike=0.0, shift=4.0, own=None, **checks):
    """`own` has the scores of the training log, whose last fifth is the held-out period."""
    held_out, planted = normal_scores(random, n, user_events, alike), random.normal(shift, 1, 3000)
    own = held_out if own is None else own
    later, in_sample = (
        Reference([GroupedNull(GroupedNull.count(scores, 0, 256), 256, 0, is_whole_log)])
        for scores, is_whole_log in ((held_out, False), (own, True))
    )
    found = {
        "p": scipy.stats.norm.sf(held_out),
        "later_p": scipy.stats.norm.sf(held_out[n // 2 :]),
        "is_later": np.arange(n) >= n // 2,
        "opens": np.arange(n) % user_events == 0,
        "planted_p": p_values(later, planted),
        "own_planted_p": p_values(in_sample, planted),
    }
    for name, scores in zip(("earlier_period", "held_out_period"), np.split(own, [len(own) * 4 // 5])):
        counts = SparseCounts.of(p_values(in_sample, scores).view(np.int64))
        found |= {f"{name}_keys": counts.keys, f"{name}_counts": counts.counts}
    users = SimpleNamespace(size=n // user_events)
    return Calibration("holdout", later, in_sample, [], users, users, found | checks, 0.0, UserRule())


def counts(later=NONE, own=NONE, user_events=1, runs=NONE):
    """From p-values. `runs` are further events of the training log, which a run explains best."""
    every = PValues.of(np.append(own, runs))
    least = [PValues.of(np.minimum.reduceat(each, np.arange(0, len(each), user_events))) for each in (later, own)]
    squares, nothing = (len(later) * user_events, every.size * user_events), PValues.of(NONE)
    return InputCounts(PValues.of(later), every, PValues.of(own), *squares, nothing, nothing, *least, 0)
