"""Values, rows that came twice, and users who stand for many."""

from datetime import timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from reading import events_from, in_order, warned, working
from switchingflow.reading import reader


def test_values_of_every_type_are_doubles():
    columns = {
        "text": ["1.234,5", "?!", "2"],
        "real": [0.5, float("nan"), float("-inf")],
        "cost": [Decimal("0.10"), None, Decimal(3)],
        "took": [timedelta(days=1, seconds=1.5), None, timedelta()],
    }
    events = events_from(pa.table(columns), value_cols=list(columns), time_col="none")
    assert working(events, *events.values.values()) == [(1234.5, 0.5, 0.1, 86401.5), (None,) * 4, (2, None, 3, 0)]
    assert warned(events, "1 of 3 values of 'text'")


def test_copies_are_counted_and_scored_once_if_asked():
    rows = [(1, "a", 1, 0), (2, "b", 2, 0), (2, "b", 3, 0), (1, "a", 1, 0), (2, "b", 2, 9), (3, "c", None, 0)]
    columns = pd.DataFrame([*rows, (4, "d", None, 0)], columns=["time", "action", "id", "received"])
    assert warned(events_from(columns), "1 rows", "exact copies", "--drop-copies")
    for by, kept, received in (("row", "abbbcd", [0]), ("ID", "abbcd", [0, 9])):
        events = events_from(columns, drop_copies=by)
        events.check_rejected()
        assert "".join(action for _, action in in_order(events)) == kept and not events.warnings
        assert sorted(events.rejected_rows().collect()["received"].to_pylist()) == received
        assert events.rejections == {"a copy of an earlier row": len(received)}


def crowd(n=6000):
    rng = np.random.default_rng(0)
    users = rng.integers(100, size=n)
    actions = users % 4 * 5 + rng.integers(5, size=n)
    return pd.DataFrame({"user": users.astype(str), "time": np.arange(n) * 60, "action": actions})


@pytest.mark.parametrize(
    ("name", "every", "action", "is_named"),
    [("10.0.0.1", 10, None, True), ("(not set)", 30, 99, True), ("poller", 10, 3, False), ("keen", 30, None, False)],
)
def test_a_user_who_looks_like_many_is_named(name, every, action, is_named):
    log = crowd()
    assert not events_from(log).warnings
    log.loc[::every, "user"] = name
    if action:
        log.loc[::every, "action"] = action
    assert warned(events_from(log), repr(name), "many users") == is_named


def test_a_large_log_is_judged_by_a_sample(monkeypatch):
    monkeypatch.setattr(reader, "SAMPLE_ROWS", 1000)
    log = crowd()
    log.loc[::10, "user"] = "Not Available"
    events = events_from(pd.concat([log, log[-1000:]]))
    assert warned(events, "'Not Available'") and 700 <= int(events.warnings[1].split()[1].replace(",", "")) <= 1300
