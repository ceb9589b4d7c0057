import numpy as np
import pandas as pd
import pytest

import logs
from arrays_of import packed
from switchingflow.data.sequences import CONTEXT, MAX_PIECE, MEMORY, TARGET
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.phases.detect.detecting import joined

C, M, T = CONTEXT, MEMORY, TARGET


@pytest.mark.parametrize(
    ("times", "actions", "timed", "history_index", "roles"),
    [
        ([4, 5], "ab", True, [0, 1, 2, 3, -1, -1], [C, C, C, C, T, T]),  # continues
        ([1, 2, 2, 3], "abcd", True, [0, 1, 2, 3], [T, T, T, T]),  # the training log itself
        ([2, 2, 3, 9], "cbda", True, [0, 2, 1, 3, -1], [C, T, T, T, T]),  # overlaps, with ties reordered
        ([0, 5], "ab", True, [0, 1, 2, 3, -1, -1], [M, M, M, M, T, T]),  # interleaves, as likes do with pins
        ([1, 2, 3], "axy", True, [0, 1, 2, 3, -1, -1, -1], [M, M, M, M, T, T, T]),  # a counter that starts again
        ([0, 0], "ax", False, [0, 1, 2, 3, -1, -1], [C, C, C, C, T, T]),
        ([0] * 5, "abcde", False, [0, 1, 2, 3, -1], [T] * 5),
    ],
)
def test_input_meets_history(times, actions, timed, history_index, roles):
    history, new = (
        packed(pd.DataFrame({"user": "u", "time": t, "action": list(a)}))
        for t, a in (([1, 2, 2, 3], "abcd"), (times, actions))
    )
    found = joined(history, new, np.full(len(times), TARGET, np.uint8), timed)
    assert (found.history_index.tolist(), found.roles.tolist()) == (history_index, roles)


@pytest.mark.parametrize("model", ["switchingflow", "tribeflow", "ngram", "hmm", "bag"])
@pytest.mark.parametrize("shape", ["one event", "constant", "one user", "all of length 1", "all actions unique"])
def test_degenerate_logs_are_scored(model, shape):
    log = logs.genre_log(n_users=1, length=1 if shape == "one event" else 3000)
    changes = {
        "constant": {"action": "a"},
        "all of length 1": {"user": log.time + 1000},
        "all actions unique": {"action": log.time.astype(str)},
    }
    log = log.assign(**changes.get(shape, {}))
    detector = OpenFit.fit(log, model=model, environments=4, sweeps=3, window=2)
    results = detector.flagger()(detector.timelines(log), 0.05)
    assert np.isfinite(results.score).all() and len(results.score) == len(log)
    assert (results.p_value <= 0.05).mean() <= (0 if shape == "constant" else 0.1)


def test_a_user_longer_than_a_piece_is_fitted_and_scored_whole():
    log = pd.concat(
        [logs.genre_log(n_users=1, length=3 * MAX_PIECE).assign(user="long"), logs.genre_log(n_users=3000, length=3)],
        ignore_index=True,
    )
    odd = [MAX_PIECE - 1, 2 * MAX_PIECE]
    log.loc[odd, "action"] = "g2-3"
    detector = OpenFit.fit(log, environments=4, sweeps=4, refine=False)
    results = detector.flagger()(detector.timelines(log), 0)
    assert len(results.score) == len(log) and (results.p_value[odd] < 0.001).all()
