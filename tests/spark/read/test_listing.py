"""Every file with content is read, or named in a message."""

import gzip

import pytest

from reading import LOG, ORDERED, in_order, local_only, pairs, read, remote, warned
from switchingflow import UserError
from switchingflow.engines.spark.runtime import session


def write(rows, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    getattr(rows, f"to_{path.suffix[1:]}")(path, index=False)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_files_beside_partitions_and_with_odd_names_are_read(engine, tmp_path, kind):
    for i, name in enumerate(["_first", "day=1/12:00", "day=2/hour=3/b", "old/day=4/c", "top"]):
        write(LOG[i : i + 1], tmp_path / f"{name}.{kind}")
    write(LOG, tmp_path / f"_temporary/0/part.{kind}")
    (tmp_path / "_manifest.json").write_text("{}")
    (tmp_path / "_SUCCESS").write_text("done")
    events = read(engine, tmp_path)
    assert in_order(events) == ORDERED
    assert pairs(events, "action", "day") == {"é": None, "b": 1, "c": 2, "d": 4, "a": None}
    assert warned(events, "_temporary/", "_manifest.json") and not warned(events, "_SUCCESS")


def test_a_file_that_is_named_is_read_whatever_its_name(engine, tmp_path, monkeypatch):
    for name in (".hidden.csv", "_export.parquet", "at 12:30.csv"):
        write(LOG, tmp_path / name)
    assert in_order(read(engine, tmp_path / ".hidden.csv")) == ORDERED
    assert in_order(read(engine, tmp_path / "at*.csv")) == ORDERED
    assert in_order(read(engine, remote(engine, tmp_path / "_export.parquet"))) == ORDERED
    with pytest.raises(UserError, match=r"at 12:31\.csv does not exist"):
        read(engine, "at 12:31.csv")


@local_only
def test_content_never_counts_as_empty(engine, tmp_path):
    write(LOG, tmp_path / "hidden/.log.csv")
    (tmp_path / "notes.csv").write_text("# nothing but\n# comments\n")
    (tmp_path / "page.xml").write_text('<?xml version="1.0"?><html><p>hello</p></html>')
    for name, message in (("hidden", r"\.log\.csv"), ("notes.csv", "no header"), ("page.xml", "no XES")):
        with pytest.raises(UserError, match=message):
            read(engine, tmp_path / name)


@local_only
def test_a_file_that_lacks_a_column_is_named(engine, tmp_path):
    write(LOG, tmp_path / "a.csv")
    write(LOG[["time", "action"]], tmp_path / "_index.csv")
    events = read(engine, tmp_path)
    assert events.n_accepted == 5 and warned(events, "_index.csv")
    (tmp_path / "_index.csv").rename(tmp_path / "b.csv")
    with pytest.raises(UserError, match=r"b\.csv has no column 'user'"):
        read(engine, tmp_path)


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
        events = read(engine, sink)
        assert events.n_accepted == 15 and warned(events, "not committed", "part-failed")
        assert read(engine, sink / "day=0").n_accepted == 10
    assert read(None, tmp_path / "link").n_accepted == read(None, sink / "*=0/*.parquet").n_accepted == 10
    next(sink.glob("day=1/*.parquet")).unlink()
    assert warned(read(None, sink), "gone", "day=1")
    (sink / "_spark_metadata/1.compact").unlink()
    with pytest.raises(UserError, match=r"batch 1.*missing"):
        read(None, sink)


@local_only
def test_a_transactional_hive_table_is_refused(engine, tmp_path):
    for folder in ("base_0000002_v0000010", "delta_0000001_0000001_0000"):
        write(LOG, tmp_path / f"day=1/{folder}/bucket_00000.orc")
    for path in (tmp_path, tmp_path / "day=1/base_0000002_v0000010", tmp_path / "*/*/*.orc"):
        with pytest.raises(UserError, match="transactional Hive table"):
            read(engine, path)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_damaged_file_of_another_day_is_not_opened(engine, tmp_path, kind):
    for day in (1, 2, 3):
        write(LOG, tmp_path / f"day=2026-03-0{day}/part.{kind}")
    (tmp_path / f"day=2026-03-01/part.{kind}").write_bytes(gzip.compress(b"user,action\n")[:-9])
    conditions = {"input_where": "day = date'2026-03-03' and (time > 1)", "context_where": "DAY = '2026-03-02'"}
    assert read(engine, tmp_path, list(conditions), **conditions).for_scoring().n_accepted == 3
    with pytest.raises(UserError, match="2026-03-01"):
        read(engine, tmp_path, ["input_where"], input_where="day = '2026-03-03' or time > 1")


@pytest.mark.parametrize("name", ["part.csv", "part.json"])
def test_a_folder_does_not_stand_for_a_column_that_the_files_have(tmp_path, name):
    for arrival in (1, 2):
        (tmp_path / f"day={arrival}").mkdir()
        rows, path = LOG.assign(day=[1, 1, 1, 1, 2]), tmp_path / f"day={arrival}" / name
        rows.to_csv(path, index=False) if name.endswith("csv") else rows.to_json(path, orient="records", lines=True)
    assert read(None, tmp_path, ["input_where"], input_where="day = 1").n_accepted == 8
