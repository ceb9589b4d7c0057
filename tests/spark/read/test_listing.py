"""Every file with content is read, or named in a message."""

import gzip

import pytest

from reading import LOG, ORDERED, in_order, pairs, read, remote, warned, write
from switchingflow import UserError
from switchingflow.engines.spark.runtime import session


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_files_beside_partitions_and_with_odd_names_are_read(engine, tmp_path, kind):
    for i, name in enumerate(["_first", "day=1/12:00", "day=2/hour=3/b", "old/day=4/c", "top"]):
        write(LOG[i : i + 1], tmp_path / f"{name}.{kind}")
    write(LOG, tmp_path / f"_temporary/0/part.{kind}")
    (tmp_path / "_manifest.json").write_text("{}")
    (tmp_path / "_SUCCESS").write_text("done")
    events = read(tmp_path, spark=engine)
    assert in_order(events) == ORDERED
    assert pairs(events, "action", "day") == {"réservé": None, "b": 1, "c": 2, "d": 4, "a": None}
    assert warned(events, "_temporary/", "_manifest.json") and not warned(events, "_SUCCESS")


def test_a_file_that_is_named_is_read_whatever_its_name(engine, tmp_path, monkeypatch):
    for name in (".hidden.csv", "_export.parquet", "at 12:30.csv"):
        write(LOG, tmp_path / name)
    assert in_order(read(tmp_path / ".hidden.csv", spark=engine)) == ORDERED
    assert in_order(read(tmp_path / "at*.csv", spark=engine)) == ORDERED
    assert in_order(read(remote(engine, tmp_path / "_export.parquet"), spark=engine)) == ORDERED
    with pytest.raises(UserError, match=r"at 12:31\.csv does not exist"):
        read("at 12:31.csv", spark=engine)


def test_only_what_a_stream_has_committed_is_read(spark, tmp_path):
    source, sink, schema = tmp_path / "source", tmp_path / "my sink", "user string, time long, action string, day long"
    for i in range(3):
        write(LOG.assign(day=i % 2, user=f"u{i}"), source / f"{i}.parquet")
    with session.configured(spark, {"spark.sql.streaming.fileSink.log.compactInterval": "2"}):
        writer = spark.readStream.schema(schema).option("maxFilesPerTrigger", 1).parquet(str(source)).writeStream
        writer = writer.partitionBy("day").option("checkpointLocation", str(tmp_path / "checkpoint"))
        writer.trigger(availableNow=True).start(str(sink)).awaitTermination()
    assert (sink / "_spark_metadata/1.compact").exists()
    sink = sink.rename(tmp_path / "moved")
    write(LOG, sink / "day=0/part-failed.parquet")
    (sink / "day=0/part-begun.parquet").touch()
    (tmp_path / "link").symlink_to(sink / "day=0")
    for engine in (None, spark):
        events = read(sink, spark=engine)
        assert events.n_accepted == 15 and warned(events, "not committed", "part-failed")
        assert read(sink / "day=0", spark=engine).n_accepted == 10
    assert read(tmp_path / "link").n_accepted == read(sink / "*=0/*.parquet").n_accepted == 10
    next(sink.glob("day=1/*.parquet")).unlink()
    assert warned(read(sink), "gone", "day=1")
    (sink / "_spark_metadata/1.compact").unlink()
    with pytest.raises(UserError, match=r"batch 1.*missing"):
        read(sink)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_damaged_file_of_another_day_is_not_opened(engine, tmp_path, kind):
    for day in (1, 2, 3):
        write(LOG, tmp_path / f"day=2026-03-0{day}/part.{kind}")
    (tmp_path / f"day=2026-03-01/part.{kind}").write_bytes(gzip.compress(b"user,action\n")[:-9])
    conditions = {"input_where": "day = date'2026-03-03' and (time > 1)", "context_where": "DAY = '2026-03-02'"}
    assert read(tmp_path, list(conditions), spark=engine, **conditions).for_scoring().n_accepted == 3
    with pytest.raises(UserError, match="2026-03-01"):
        read(tmp_path, ["input_where"], spark=engine, input_where="day = '2026-03-03' or time > 1")
