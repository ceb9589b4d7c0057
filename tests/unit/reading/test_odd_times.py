"""Times that are not what they seem: in GMT, in days, or placeholders."""

import pandas as pd
import pyarrow as pa
import pytest

from reading import NOON, events_from, instants, read, warned
from switchingflow.errors import UserError
from switchingflow.reading.plan import STRAY_TIME

W3C = "#Version: 1.0\n#Fields: date time user action\n2025-05-07 02:00:00 u a\n"
IN_NEW_YORK = {"time_col": "date,time", "time_zone": "America/New_York"}


def test_a_w3c_log_that_declares_local_times_has_them_and_is_not_mixed_with_others(tmp_path):
    (tmp_path / "firewall.log").write_text("#Time Format: Local\n" + W3C)
    assert instants(read(tmp_path, **IN_NEW_YORK)) == ["2025-05-07 06:00:00"]
    (tmp_path / "u_ex.log").write_text(W3C)
    with pytest.raises(UserError, match=r"u_ex\.log are in GMT"):
        read(tmp_path, **IN_NEW_YORK)


def test_day_numbers_are_dates_in_the_zone_when_that_is_asked_for():
    events = events_from({"time": [45782.41666667, 45783.0]}, time_format="spreadsheet", time_zone="Europe/Paris")
    assert instants(events) == ["2025-05-05 08:00:00", "2025-05-05 22:00:00"]


def test_day_numbers_may_be_text_in_two_columns():
    events = events_from({"d": ["45782"], "t": ["0,75"]}, time_col="d,t", time_format="spreadsheet")
    assert instants(events) == ["2025-05-05 18:00:00"]


@pytest.mark.parametrize(
    ("time", "remedy"), [("45782.41", "spreadsheet"), (20250505, "yyyyMMdd"), (20250505101500, "yyyyMMddHHmmss")]
)
def test_numbers_that_look_like_dates_get_a_warning_with_the_remedy(time, remedy):
    assert warned(events_from({"time": [time]}), f"--time-format {remedy},")
    settled = events_from({"time": [time]}, time_format=remedy)
    assert instants(settled)[0].startswith("2025-05-05") and not settled.warnings
    assert not events_from({"time": [time]}, time_format="number").warnings


DAY = [str(each) for each in pd.date_range("2025-05-05", periods=300, freq="min")]


def test_placeholder_times_are_rejected_and_named():
    events = events_from({"time": [*DAY, "1970-01-01", "9999-12-31", "0001-01-01", "2001-01-01"]})
    assert (events.n_accepted, events.rejections) == (300, {STRAY_TIME: 4})
    assert warned(events, "4 rows", "(0001-01-01, 1970-01-01, 2001-01-01, 9999-12-31)")


@pytest.mark.parametrize(
    ("times", "n_strays"),
    [
        (DAY + ["1970-01-01 00:00:01", "1970-01-02"] * 200, 400),  # clocks that were never set, in most rows
        (DAY + ["2000-01-01"] * 50, 50),
        ([NOON + i for i in range(300)] + [0, -1, 253_402_300_799], 3),
        (DAY + [each.replace("2025", "2015") for each in DAY], 0),  # two periods
        ([*DAY, "2023-01-01"], 0),
        ([f"{year}-01-01" for year in range(1940, 2025, 2)], 0),
        ([*range(300), 10**9], 0),  # a counter
    ],
)
def test_which_times_are_placeholders(times, n_strays):
    events = events_from(pa.table({"time": times}))
    assert (events.n_accepted, events.rejections.get(STRAY_TIME, 0)) == (len(times) - n_strays, n_strays)


def test_a_placeholder_does_not_set_the_unit_of_epochs():
    events = events_from({"time": [NOON, NOON, NOON, 0, 2**63 - 1]})
    assert instants(events) == ["2024-07-13 12:00:00"] * 3
