"""A history, and later events with swaps, a takeover and awkward rows, for the tests of the commands."""

import pandas as pd

import logs
from switchingflow.evaluation.injection import inject


def with_outliers(later):
    """Swaps some actions, and gives u0007 the actions of u0008."""
    planted = inject(later, "swap", 0.04, 0)
    planted.loc[planted.user == "u0007", "action"] = later.action[later.user == "u0008"].to_numpy()
    return planted


FITTING = ("--environments", "6", "--sweeps", "8")
HISTORY, LATER = logs.split(logs.genre_log())
HISTORY = pd.concat([HISTORY, pd.DataFrame([{"user": "u0001", "time": -1, "action": "once"}])])
PLANTED = with_outliers(LATER)
UNTOUCHED = set(LATER.user) - set(PLANTED.user[PLANTED.action != LATER.action]) - {"u0002", "u0003"}
ODD_ROWS = pd.DataFrame(
    {"user": ["new", "u0002", "u0003", None], "time": 99, "action": ["g0-1", "unseen", "once", "g0-1"], "label": False}
)
INPUT = pd.concat([PLANTED, ODD_ROWS], ignore_index=True).assign(
    score=1.5, **{"a.b`c": lambda log: [[i] for i in range(len(log))]}
)
