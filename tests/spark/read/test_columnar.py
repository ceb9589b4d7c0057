import contextlib
from datetime import date, datetime, time

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

from reading import NOON, in_order, instants, read, remote, types_of
from switchingflow import UserError
from switchingflow.engines.spark.runtime import internals


def test_files_whose_types_differ_harmlessly(engine, tmp_path):
    big = 2**53 + 1
    files = [
        (pa.array([7], pa.int32()), pa.array([(NOON + 3) * 10**9], pa.timestamp("ns", "UTC")), None),
        (pa.array([big]), pa.array([(NOON + 7200) * 10**3], pa.timestamp("ms")), "x"),
        (pa.array([7.0]), pa.array([(NOON + 1) * 10**6], pa.timestamp("us", "UTC")), "y"),
    ]
    for i, (user, at, note) in enumerate(files):
        who = pa.StructArray.from_arrays([user], ["id"])
        pq.write_table(
            pa.table({"who": who, "time": at, "action": [f"a{i}"], "note": [note]}), tmp_path / f"{i}.parquet"
        )
    events = read(tmp_path, spark=engine, user_col="who.id", time_zone="Europe/Paris")
    assert in_order(events) == [("7", "a2"), ("7", "a0"), (str(big), "a1")]
    assert instants(events) == ["2024-07-13 12:00:01", "2024-07-13 12:00:03", "2024-07-13 12:00:00"]
    assert list(types_of(events).items()) == [
        ("who", "struct<id:bigint>"),
        ("time", "timestamp"),
        ("action", "string"),
        ("note", "string"),
    ]
    pq.write_table(pa.table({"note": [["z"]]}), tmp_path / "3.parquet")
    with pytest.raises(UserError, match="'note' is array<string> and string"):
        read(tmp_path, spark=engine, user_col="who.id")


def test_times_finer_than_a_microsecond_keep_their_order_and_take_the_zone(engine, tmp_path):
    times = pd.to_datetime(["2024-07-13 14:00:00.000000002", "2024-07-13 14:00:00.000000001"])
    rows = pd.DataFrame({"user": "u", "time": times, "action": ["b", "a"], "size": np.float16(0.5)})
    rows.to_parquet(tmp_path / "1.parquet")
    events = read(tmp_path, spark=engine, time_zone="Europe/Paris")
    assert in_order(events) == [("u", "a"), ("u", "b")] and instants(events) == ["2024-07-13 12:00:00"] * 2
    rows[:1].assign(time=times[:1].as_unit("us"), action="first").to_parquet(tmp_path / "2.parquet")
    events = read(tmp_path, spark=engine, time_zone="Europe/Paris")
    assert [action for _, action in in_order(events)] == ["first", "a", "b"]
    assert instants(events) == ["2024-07-13 12:00:00"] * 3


@contextlib.contextmanager
def machine_zone(spark, name):
    zones = internals.jvm(spark).java.util.TimeZone
    before = zones.getDefault()
    zones.setDefault(zones.getTimeZone(name))
    try:
        yield
    finally:
        zones.setDefault(before)


def test_orc_times_do_not_follow_the_machines_zone(spark, tmp_path):
    # Clocks in New York skipped the first of these.
    times = [datetime(2024, 3, 10, 2, 30), datetime(2024, 7, 13, 14)]
    pyarrow.orc.write_table(
        pa.table({"user": ["u", "u"], "time": times, "action": ["a", "b"]}), str(tmp_path / "a.orc")
    )
    with machine_zone(spark, "Asia/Tokyo"):
        spark.sql(f"select 'u' user, timestamp_seconds({NOON}) time, 'a' action").write.orc(str(tmp_path / "spark"))
    with machine_zone(spark, "America/New_York"):
        found = instants(read(tmp_path / "a.orc", spark=spark, time_zone="Europe/Paris"))
        assert found == ["2024-03-10 01:30:00", "2024-07-13 12:00:00"]
        assert instants(read(remote(spark, tmp_path / "a.orc"), spark=spark, time_zone="Europe/Paris"))[1] == found[1]
        assert instants(read(tmp_path / "spark", spark=spark, time_zone="Europe/Paris")) == found[1:]
    assert instants(read(tmp_path / "a.orc", time_zone="Europe/Paris")) == found
    assert instants(read(tmp_path / "spark", time_zone="Europe/Paris")) == found[1:]


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.orc.write_table])
def test_types_that_spark_may_lack(engine, tmp_path, write):
    stamps = pa.array([NOON * 10**6], pa.timestamp("us", "UTC"))
    clock = pa.array([time(12)]) if write is pq.write_table else ["12:00"]
    rows = {"user": ["u"], "action": ["a"], "at": stamps, "date": [date(2024, 7, 13)], "time": clock}
    write(pa.table(rows), str(tmp_path / "log"))
    assert instants(read(tmp_path / "log", spark=engine)) == ["2024-07-13 12:00:00"]
    assert instants(read(tmp_path / "log", spark=engine, time_col="at", time_zone="Asia/Tokyo")) == [
        "2024-07-13 12:00:00"
    ]
