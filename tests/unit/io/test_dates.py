from datetime import UTC, datetime

from hypothesis import given, settings
from hypothesis import strategies as st

from switchingflow.io.times import dates


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    moment=st.datetimes(datetime(1975, 1, 1), datetime(2060, 1, 1), timezones=st.just(UTC)),
    spelling=st.sampled_from(
        [
            ("%d/%m/%Y %H:%M:%S", "dmy"),
            ("%m/%d/%y %I:%M:%S %p", "mdy"),
            ("%d.%m.%Y %H:%M:%S", "dmy"),
            ("%Y/%m/%d %H:%M:%S", "dmy"),
            ("%a, %d %b %Y %H:%M:%S GMT", "mdy"),
            ("[%d/%b/%Y:%H:%M:%S +0000]", "dmy"),
            ("%B %d, %Y %H:%M:%S", "dmy"),
            ("%Y%m%dT%H%M%SZ", "dmy"),
        ]
    ),
)
def test_date_spellings(moment, spelling):
    assert (
        dates.microseconds(moment.strftime(spelling[0]), spelling[1], "UTC")
        == int(moment.replace(microsecond=0).timestamp()) * 10**6
    )


def test_zones_and_non_dates():
    noon = int(datetime(2024, 7, 1, 12, tzinfo=UTC).timestamp()) * 10**6
    for text in (
        "1 Jul 2024 14:00",
        "1 Jul 2024 08:00 EDT",
        "1 Jul 2024 13:00 GMT+0100",
        "2024-07-01 21:00 Asia/Tokyo",
    ):
        assert dates.microseconds(text, "dmy", "Europe/Paris") == noon
    assert [
        dates.microseconds(text, "dmy", "UTC")
        for text in ("soon", "12:30", "May", "31/02/2024", "1 Jul 2024 08:00 XYZ")
    ] == [None] * 5


def test_a_field_of_very_many_digits_is_no_time():
    for text in (f"2 Jan 2024 03:{'9' * 40}:05", f"2 Jan 2024 {'9' * 40}m", f"2 Jan {'9' * 40} 03:04"):
        assert dates.microseconds(text, "dmy", "UTC") is None
