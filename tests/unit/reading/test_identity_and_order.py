import numpy as np
import pandas as pd
import pytest

from reading import events_from, in_order, instants, pairs, read, warned
from switchingflow import UserError


def test_spellings_of_one_id_are_one_unless_told_otherwise():
    columns = {"user": ["1003", "1003.0", "250.00", "Zoe\u0308", "Zoë"], "action": ["a", "A", "007.0", "b", "c"]}
    events = events_from(columns)
    assert in_order(events) == [("1003", "a"), ("1003", "A"), ("250.00", "007.0"), ("Zoë", "b"), ("Zoë", "c")]
    assert warned(events, "1003.0", "--exact-ids") and warned(events, "'action'", "only in case")
    assert len({user for user, _ in in_order(events_from(columns, exact_ids=True))}) == 5


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"Date": ["2024-03-15", "2024-03-14"], "Time": ["8:42:28", "23:00"]}, {}),
        ({"Datum": ["15.03.2024", "14.03.2024"], "Uhr": ["08:42:28", "11:00 PM"]}, {"time_col": "Uhr"}),
        ({"EventDate": ["240315", "240314"], "EventTime": ["084228", "230000"]}, {"time_col": "EventDate"}),
        ({"a": [84228, 230000], "b": [20240315, 20240314]}, {"time_col": "a, b"}),
        ({"date": pd.to_datetime(["2024-03-15", "2024-03-14"]), "time": pd.to_timedelta(["8:42:28", "23:00:00"])}, {}),
        ({"time": ["Mar 15 08:42:28 2024 GMT", "Mar 14 23:00:00 2024 GMT"]}, {}),
        ({"time": ["Mar 15 08:42:28", "Thu Mar 14 23:00:00"]}, {"year": 2024}),
    ],
)
def test_times_in_parts(columns, options):
    assert instants(events_from(columns, **options)) == ["2024-03-14 23:00:00", "2024-03-15 08:42:28"]


def test_a_time_of_day_alone_is_refused():
    with pytest.raises(UserError, match=r"only the time of day.*--time-col"):
        events_from({"time": ["08:42:28", "09:00:00"]})


@pytest.mark.parametrize("options", [{}, {"time_format": "MMM d HH:mm:ss"}])
def test_times_with_no_year_run_over_new_year(options):
    events = events_from({"time": ["Jan 1 00:00:01", "Dec 31 23:59:59", "Feb 29 01:00:00"]}, **options)
    assert instants(events) == ["1999-12-31 23:59:59", "2000-01-01 00:00:01", "2000-02-29 01:00:00"]
    assert warned(events, "no year", "--year")


def test_ties_are_reversed_only_in_the_file_that_is_newest_first(tmp_path):
    for user, step in (("down", -1), ("up", 1)):
        rows = pd.DataFrame({"user": user, "time": [1, 2, 2, 3, 4, 4], "action": list("abcdef")})
        rows[::step].to_csv(tmp_path / f"{user}.csv", index=False)
    events = read(tmp_path)
    assert "".join(action for _, action in in_order(events)) == "abcdef" * 2
    assert warned(events, "newest", "so 2 that", "--order-col")


def test_pandas_columns_of_every_kind():
    events = events_from(
        {
            "who": [{"id": {"n": 2**64 - 1}}, {"id": {"n": 2**64 - 1}, "other": np.nan}],
            "action": np.array([2**64 - 1, 3], np.uint64),
            "time": pd.period_range("2024-01", periods=2, freq="M")[::-1],
            "small": np.array([1, 255], np.uint8),
            "half": np.array([0.5, 1], np.float16),
        },
        user_col="who.id.n",
    )
    assert in_order(events) == [(str(2**64 - 1), "3"), (str(2**64 - 1), str(2**64 - 1))]
    assert pairs(events, "small", "half") == {1: 0.5, 255: 1.0}
