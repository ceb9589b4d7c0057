"""Every type that a table can hold an id, a time or a value in."""

import uuid
from datetime import timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from reading import events_from, warned, working
from switchingflow.errors import UserError
from switchingflow.io.tables import ids, large
from switchingflow.io.tables.columns import TIME
from switchingflow.io.tables.frames import arrow_table

UUIDS = [uuid.UUID(int=200), uuid.UUID(int=201)]
BYTES = [each.bytes for each in UUIDS]


def in_pandas(values):
    return [pd.Series(values, dtype=kind) for kind in (None, object, "category")]


# The ids that are due, and the columns that hold them.
ALIKE = {
    "booleans": (
        ["true", "false"],
        [
            *in_pandas([True, False]),
            pl.Series([True, False], dtype=pl.Object),
            pa.array([1, 0], "int8").cast(pa.bool8()),
        ],
    ),
    "uuids": (
        list(map(str, UUIDS)),
        [*in_pandas(UUIDS), *in_pandas(BYTES), pl.Series(UUIDS, dtype=pl.Object), pa.array(BYTES, pa.uuid())],
    ),
    "bytes": (
        ["a", "0xff"],
        [*in_pandas([b"a", b"\xff"]), pd.Series(["a", b"\xff"]), pa.array([b"a", b"\xff"]).dictionary_encode()],
    ),
    "floats": (["1.0E-5", "2"], [*in_pandas([1e-5, 2.0]), pd.Series([1e-5, 2], dtype=np.longdouble)]),
    "integers": (
        ["100", "200"],
        [
            *in_pandas([100, 200]),
            pd.Series(np.array([100, 200], ">i4")),
            pd.Series([Decimal("1E+2"), Decimal(200)]),
            pa.array([Decimal(100), Decimal(200)], pa.decimal32(3, -2)),
            pc.run_end_encode(pa.array([100, 200])),
        ],
    ),
    "long integers": (
        [str(2**100), "1"],
        [pd.Series([2**100, 1]), pl.Series([2**100, 1], dtype=pl.Int128), pa.array([2**100, 1], pa.decimal256(60))],
    ),
    "periods": (
        ["2024-01-02 00:00:00", "2024-01-03 00:00:00"],
        [PERIODS := pd.Series(pd.period_range("2024-01-02", periods=2)), pa.array(PERIODS)],
    ),
}


def as_column(values):
    holder = {pd.Series: pd.DataFrame, pl.Series: pl.DataFrame}.get(type(values), pa.table)
    return arrow_table(holder({"x": values}))["x"]


@pytest.mark.parametrize("name", ALIKE)
def test_a_value_is_one_id_in_whatever_holds_it(name):
    due, columns = ALIKE[name]
    assert [ids.as_text(as_column(each), False).to_pylist() for each in columns] == [due] * len(columns)


def test_objects_that_print_alike_or_cannot_be_encoded_stay_apart():
    long = np.arange(2000)
    for values in [long, long * (long != 900)], ["a\udc80", "a\udc81"]:
        assert len(as_column(pd.Series(values, dtype=object)).unique()) == 2


def test_bytes_inside_a_struct_are_refused_as_an_id():
    with pytest.raises(UserError, match="'user' holds bytes inside"):
        events_from(pa.table({"user": [{"id": b"\xff"}, {"id": b"\xfe"}]}))


def test_categories_and_objects_serve_as_times_and_values():
    times = pd.to_datetime([1, 2], unit="D").tz_localize("Asia/Tokyo")
    for kind in object, "category":
        columns = pd.DataFrame({"time": times, "took": [timedelta(seconds=90), None]}).astype(kind)
        events = events_from(columns, value_cols="took")
        assert working(events, TIME, events.values["took"]) == list(zip(times.as_unit("us").asi8, [90, None]))


def test_infinite_values_are_counted_in_a_warning():
    events = events_from({"time": range(4), "x": [1.0, np.inf, -np.inf, np.nan]}, value_cols="x")
    assert warned(events, "2 values of 'x' are infinite")
    assert working(events, events.values["x"]) == [(1.0,), (None,), (None,), (None,)]


def test_text_that_would_be_infinite_is_counted_too():
    events = events_from({"x": ["1", "2", "1e300", "1e999", "inf"]}, value_cols="x")
    assert warned(events, "2 of 5 values of 'x' are not numbers")


def test_rows_are_taken_from_more_text_than_one_array_holds():
    chunk = pa.array([letter * 2**20 for letter in "abcd"])
    table = large.combined(pa.table({"text": pa.chunked_array([chunk] * 600), "n": range(2400)}))  # 2.3 GiB, shared
    taken = large.taken(table, np.array([2399, 0, 1201, 0]))
    assert [(row["text"][-1], row["n"]) for row in taken.to_pylist()] == [("d", 2399), ("a", 0), ("b", 1201), ("a", 0)]


@pytest.mark.parametrize("kind", [pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string())], ids=str)
def test_large_text_comes_in_chunks_that_an_array_holds(monkeypatch, kind):
    monkeypatch.setattr(large, "MOST_BYTES", 1000)
    texts, rows = [f"{i:100}" for i in range(100)], np.arange(100)[::-1]
    column = as_column(pa.array(texts).cast(kind))
    for found, due in (column, texts), (large.taken_of(column, rows), texts[::-1]):
        assert found.type == pa.string() and found.to_pylist() == due
        assert max(each.nbytes for each in found.chunks) <= 1000
