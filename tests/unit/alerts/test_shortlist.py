import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from switchingflow.alerts import user_days
from switchingflow.alerts.user_days import USER_DAY_SCHEMA

WATCHED = ["u7", "u150", "gone"]


def as_days(frame):
    blank = {each.name: pa.nulls(len(frame), each.type) for each in USER_DAY_SCHEMA}
    return pa.table(blank | {name: pa.array(frame[name], blank[name].type) for name in frame})


@pytest.mark.parametrize("most", [1, 40, 300, 10_000])
@pytest.mark.parametrize("n_blocks", [1, 3, 50])
def test_any_blocks_give_the_first_users_whole_and_the_watched_ones(monkeypatch, most, n_blocks):
    monkeypatch.setattr(user_days, "MOST_USER_DAYS", most)
    random = np.random.default_rng(most)
    owners = np.repeat(np.arange(200), random.integers(1, 9, 200))
    priorities = random.integers(-2, 6, 200).astype(float)  # with many ties
    days = pd.DataFrame({"user": [f"u{each}" for each in owners], "priority": priorities[owners]})
    days["day"] = np.arange(len(days))
    first = days.sort_values(["priority", "user"], ascending=[False, True]).user[:most]

    empty = user_days.Shortlist.watching(WATCHED)
    parts = [empty.with_days(as_days(days[owners % n_blocks == block])) for block in random.permutation(n_blocks)]
    total = sum(parts[::2], empty) + pickle.loads(pickle.dumps(sum(parts[1::2], empty)))
    assert sorted(total.rows()["day"].to_pylist()) == days.day[days.user.isin([*first, *WATCHED])].tolist()
    assert total.n_all == len(days) and len(total.held) <= 2 * most + 8 * (len(WATCHED) + 1)
