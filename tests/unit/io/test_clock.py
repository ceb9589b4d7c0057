import pytest

from switchingflow import UserError
from switchingflow.io.times import clock


def test_packed_days_take_the_reading_in_which_they_are_closest_and_say_so():
    warnings = []
    assert clock.packed_days(["140324", "150324"], None, "date", warnings)["150324"] == "2024-03-15"
    assert "--date-order" in warnings.pop()
    assert clock.packed_days(["81109", "81110"], "ymd", "date", warnings)["81109"] == "2008-11-09" and not warnings


def test_days_with_no_year():
    def years(texts, year=None, order=None):
        return list(clock.with_years(texts, order, year, "time", []).values())

    assert years(["30 Dec", "Jan  2"], 2023) == ["2023-12-30", "2024-01-02"]
    assert years(["03-17", "03-02"]) == ["2000-03-17", "2000-03-02"]
    with pytest.raises(UserError, match="--date-order"):
        years(["01/02", "02/02"])
    quarters = ["Jan 1", "Apr 1", "Jul 1", "Oct 15"]
    with pytest.raises(UserError, match="--year"):
        years(quarters)
    assert years(quarters, 2024)[::3] == ["2024-01-01", "2024-10-15"]
