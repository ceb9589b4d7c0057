import pyarrow as pa
import pyarrow.orc
import pytest

from reading import (
    events_from,
    in_order,
)
from switchingflow import UserError
from switchingflow.data.rows import whole_users
from switchingflow.io.tables.columns import USER, kept_names


def test_ambiguous_dates_name_the_option_that_settles_them():
    columns = {"action": ["a", "b"], "time": ["01/02/2024", "02/01/2024"]}
    with pytest.raises(UserError, match=r"01/02/2024.*--date-order"):
        events_from(columns)
    assert in_order(events_from(columns, date_order="dmy")) == [("u", "b"), ("u", "a")]


def test_input_columns_with_output_names_are_kept():
    assert kept_names(["Score", "input_score", "x"], ["score"]) == {
        "Score": "input_input_Score",
        "input_score": "input_score",
        "x": "x",
    }


def test_a_user_past_the_limit_is_named(monkeypatch):
    monkeypatch.setattr("switchingflow.limits.MAX_USER_EVENTS", 10)
    with pytest.raises(UserError, match="user 'bot' has more than 10"):
        list(whole_users([pa.record_batch({USER: ["bot"] * 4})] * 3, 1))
