"""The array code for times against slow, obvious references."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reading import events_from
from switchingflow.io.tables.columns import KEY, ROW, TIME, USER
from switchingflow.io.times import dates, epochs, instants
from switchingflow.reading.order import user_order

MICRO = timedelta(microseconds=1)


@pytest.mark.parametrize("zone", ["America/Santiago", "Australia/Lord_Howe", "Pacific/Apia"])
def test_zones_as_python_has_them(zone):
    epoch, rules = datetime(1970, 1, 1), ZoneInfo(zone)
    moments = [datetime(year, 1, 1) + timedelta(minutes=50 * i) for year in (2011, 2050) for i in range(10_512)]
    micros = np.array([(each - epoch) // MICRO for each in moments])
    readings = [each.replace(tzinfo=UTC).astimezone(rules).replace(tzinfo=None) for each in moments]
    assert instants.to_local(micros, zone).tolist() == [(each - epoch) // MICRO for each in readings]
    assert instants.from_local(micros, zone).tolist() == [
        int(each.replace(tzinfo=rules).timestamp()) * 10**6 for each in moments
    ]


@pytest.mark.parametrize(
    "pattern",
    [
        "%d/%m/%Y %H:%M",
        "%b %d, %Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%b/%Y:%H:%M:%S -0330",
        "%a %b %d %H:%M:%S PDT %Y",
        "%Y-%m-%dT%H:%M:%S.%f+0100",
        "%Y-%m-%d %H:%M:%S Asia/Tokyo",
        "%Y-%m-%d %H:%M:%S.%f123",
        "%d %B %Y",
    ],
)
def test_each_spelling_is_read_as_dateutil_reads_it_alone(pattern):
    moments = [datetime(2024, 3, 30, 0, 7, 9, 250) + timedelta(minutes=59 * i) for i in range(60)]
    texts = [*(f"{each:{pattern}}" for each in moments), "31/03/2024 24:61", "2024-02-30 00:00:00"]
    rows = events_from({"time": texts}, time_zone="Europe/Paris", date_order="dmy").ordered()
    expected = [dates.microseconds(text, "dmy", "Europe/Paris") for text in texts[:60]]
    assert None not in expected and rows.sort_by(ROW)[TIME].to_pylist() == expected


@given(st.lists(st.decimals(0, 10**10, places=9), min_size=1))
def test_seconds_lose_no_digit(numbers):
    micros, finer = epochs.scaled(epochs.as_number(pa.array(map(str, numbers))), 1)
    assert [Decimal(a) + Decimal(b) / 10**6 for a, b in zip(micros.to_pylist(), finer.tolist())] == [
        each * 10**6 for each in numbers
    ]


@settings(deadline=None)
@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.integers(-(2**63), 2**63 - 1) | st.integers(0, 2), st.integers(0, 2)),
        min_size=1,
    )
)
def test_rows_are_sorted_stably_whatever_the_range_of_their_keys(rows):
    users, *keys = np.array(rows).T
    backwards = np.arange(len(rows))[::-1]
    table = pa.table({USER: users.astype(str), KEY: users, "one": keys[0], "two": keys[1], ROW: backwards})
    assert user_order(table, ["one", "two", ROW]).tolist() == sorted(backwards.tolist(), key=rows.__getitem__)


def test_users_with_one_key_stay_apart():
    table = pa.table({USER: list("bcaba"), KEY: [5, -1, 5, 5, 5], ROW: range(5)})
    assert user_order(table, [ROW]).tolist() in ([1, 2, 4, 0, 3], [1, 0, 3, 2, 4])
