import gzip
from contextlib import nullcontext
from datetime import date, datetime

import pandas as pd
import pyarrow as pa
import pyarrow.orc
import pytest

from reading import (
    LOG,
    NOON,
    ORDERED,
    events_from,
    in_order,
    local_only,
    own_columns,
    read,
    types_of,
    working,
)
from switchingflow import UserError
from switchingflow.engines.spark.columns import TIME, USER, kept_names
from switchingflow.engines.spark.phases import actions, packing
from switchingflow.engines.spark.read import text
from switchingflow.engines.spark.read.reading import events_of
from switchingflow.engines.spark.runtime import session
from switchingflow.errors import NeedsSpark
from switchingflow.options import Settings

WRITERS = {
    "a b[1].parquet": lambda path: LOG.to_parquet(path),
    "log.orc": lambda path: pyarrow.orc.write_table(pa.Table.from_pandas(LOG), str(path)),
    "log.tsv.gz": lambda path: LOG.to_csv(path, sep="\t", index=False),
    "no-extension": lambda path: LOG.to_json(path, orient="records", lines=True),
    "excel.csv": lambda path: path.write_text(
        "Export\r\n\r\n"
        + LOG.rename(columns=lambda name: f" {name.title()}").to_csv(sep=";", index=False, lineterminator="\r\n"),
        "utf-16",
        newline="",
    ),
    "legacy.csv": lambda path: LOG.to_csv(path, index=False, encoding="cp1252"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_events(engine, tmp_path, name):
    WRITERS[name](tmp_path / name)
    events = read(engine, tmp_path / name)
    assert in_order(events) == ORDERED
    assert any("--encoding" in warning for warning in events.warnings) == (name == "legacy.csv")


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_partitioned_folders_and_globs_with_empty_files(engine, tmp_path, kind):
    for user, rows in LOG.groupby("user"):
        folder = tmp_path / f"user={user}"
        folder.mkdir()
        # The tied rows are in two files, and the later file is larger, so Spark reads it first.
        for name, part in (("part-1", rows[:1][["time", "action"]]), ("part-2", rows[1:][["action", "time"]])):
            getattr(part, f"to_{kind}")(folder / f"{name}.{kind}", index=False)
        (folder / f"empty.{kind}").touch()
    (tmp_path / "_SUCCESS").touch()
    assert in_order(read(engine, tmp_path)) == ORDERED
    assert in_order(read(engine, tmp_path / "user=0*" / f"*.{kind}")) == ORDERED[:3]


def test_a_large_file_is_read_in_splits_and_keeps_its_order(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "SPLITTABLE_BYTES", 0)
    (tmp_path / "big.csv").write_text("title\nuser,action\n" + "".join(f'u,"a,{i}"\n' for i in range(3000)))
    with session.configured(spark, {"spark.sql.files.maxPartitionBytes": "9000"}):
        events = read(spark, tmp_path / "big.csv")
        assert events.frame.rdd.getNumPartitions() > 2
        assert in_order(events) == [("u", f"a,{i}") for i in range(3000)]


def test_sequence_files_and_numbered_columns(engine, tmp_path):
    (tmp_path / "x.seq.gz").write_bytes(gzip.compress(b"% Names:\r\n\r\nnews tech\r\n% Sequences:\r\n2 1 \r\n1 \r\n"))
    assert in_order(read(engine, tmp_path / "x.seq.gz")) == [("1", "tech"), ("1", "news"), ("2", "news")]
    LOG.to_csv(tmp_path / "bare.csv", header=False, index=False)
    assert in_order(read(engine, tmp_path / "bare.csv", user_col="0", time_col="1", action_col="2")) == ORDERED


def test_a_table_of_the_catalog_is_left_to_spark(spark):
    spark.createDataFrame(LOG.assign(step=["10", "1", "1", "1", "9"])).write.saveAsTable("listens")
    assert in_order(read(spark, "listens", order_col="step"))[:3] == [("007", "d"), ("007", "a"), ("007", "é")]
    with pytest.raises(NeedsSpark, match="catalog"):
        read(None, "listens")


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (
            [
                "2024-07-13T14:00:00",
                "2024-07-13T12:00:00Z",
                "2024-07-13 07:00:00.000-05:00",
                "13/07/2024 14:00",
                "Jul 13, 2024 2:00 PM",
                str(NOON),
                f"{NOON}000.0",
            ],
            {},
        ),
        ([NOON, NOON * 10**3, NOON * 10**6, NOON * 10**9], {}),
        ([datetime(2024, 7, 13, 14)], {}),
        ([date(2024, 7, 14)], {"time_zone": "Pacific/Auckland"}),
        (["14h00 13|07|2024"], {"time_format": "HH'h'mm dd|MM|yyyy"}),
    ],
)
def test_times_are_the_same_instant_in_any_session_zone(engine, values, options):
    with session.configured(engine, {"spark.sql.session.timeZone": "Asia/Kathmandu"}) if engine else nullcontext():
        events = events_from(engine, pa.table({"time": values}), **{"time_zone": "Europe/Paris"} | options)
        assert working(events, TIME) == [(NOON * 10**6,)] * len(values)


def test_parquet_from_pandas_with_its_nanosecond_timestamps(engine, tmp_path):
    times = pd.to_datetime(LOG.time + NOON, unit="s")
    finer = pd.to_datetime(LOG.time + NOON * 10**9)
    LOG.assign(time=times, zoned=times.dt.tz_localize("UTC"), finer=finer).to_parquet(tmp_path / "log.parquet")
    events = read(engine, tmp_path / "log.parquet")
    assert in_order(events) == in_order(read(engine, tmp_path / "log.parquet", time_col="finer")) == ORDERED
    assert [types_of(events)[name] for name in ("time", "zoned", "finer")] == [
        "timestamp_ntz",
        "timestamp",
        "bigint",
    ]
    assert working(events, TIME)[1][0] == own_columns(events)["zoned"][0].value == (NOON + 10) * 10**6


@local_only
def test_ambiguous_dates_name_the_option_that_settles_them(engine):
    columns = {"action": ["a", "b"], "time": ["01/02/2024", "02/01/2024"]}
    with pytest.raises(UserError, match=r"01/02/2024.*--date-order"):
        events_from(engine, columns)
    assert in_order(events_from(engine, columns, date_order="dmy")) == [("u", "b"), ("u", "a")]


def test_unusable_rows_are_rejected_with_reasons(engine, tmp_path):
    (tmp_path / "log.csv").write_text("user,time,action\nu,1,a\n ,2,b\nu,3,\nu,soon,c\nu,4,d,e\n")
    events = read(engine, tmp_path / "log.csv", max_rejected=0.5)
    rows = [
        (" ", "2", "b", "no user", None),
        ("u", "3", None, "no action", None),
        ("u", "soon", "c", "no usable time", None),
        ("u", "4", "d", "more than 3 fields", "u,4,d,e"),
    ]
    names = ["user", "time", "action", "reason", "raw"]
    assert events.rejected_rows().collect().to_pylist() == [dict(zip(names, row)) for row in rows]
    with pytest.raises(UserError, match=r"4 of 5 rows.*--max-rejected"):
        events.check_rejected()
    (tmp_path / "log.jsonl").write_text('{"user": 1, "action": "a"}\n{"user": \n')
    assert read(engine, tmp_path / "log.jsonl").rejections == {"not a JSON object": 1}


def test_mistakes_name_their_cause(engine, tmp_path):
    (tmp_path / "log.csv").write_text("who;what\n1;2\n")
    (tmp_path / "broken.parquet").write_text("PAR1 and no more")
    for name, message in (
        ("log.csv", r"--user-col.*who, what"),
        ("nothing.csv", "does not exist"),
        ("broken.parquet", "cannot read"),
        ("", "mixes csv and parquet"),
    ):
        with pytest.raises(UserError, match=message):
            read(engine, tmp_path / name)


def test_input_columns_with_output_names_are_kept():
    assert kept_names(["Score", "input_score", "x"], ["score"]) == {
        "Score": "input_input_Score",
        "input_score": "input_score",
        "x": "x",
    }


def test_too_many_actions_are_refused_with_the_remedy(spark, monkeypatch):
    frame = spark.range(30_000).selectExpr(
        "id % 50 as user", "if(id < 30, concat('page', id % 3), concat('url', id)) as action"
    )
    events = events_of(frame, Settings())
    with pytest.raises(UserError, match=r"nearly every value.*--max-actions"):
        actions.vocabulary_of(events, Settings())
    monkeypatch.setattr("switchingflow.engines.spark.read.census.FEW_ACTIONS", 100)
    events = events_of(frame, Settings())
    monkeypatch.setattr("switchingflow.limits.MAX_ACTIONS", 1000)
    with pytest.raises(UserError, match=r"29,973 distinct values.*--min-count"):
        actions.vocabulary_of(events, Settings())
    vocabulary, rare = actions.vocabulary_of(events, Settings(max_actions=2))
    assert (vocabulary.counts.tolist(), rare.count()) == ([10, 10, 29_980], 29_971)


def test_a_user_past_the_limit_is_named(monkeypatch):
    monkeypatch.setattr("switchingflow.limits.MAX_USER_EVENTS", 10)
    with pytest.raises(UserError, match="user 'bot' has more than 10"):
        list(packing.whole_users([pa.record_batch({USER: ["bot"] * 4})] * 3, 1))


@pytest.mark.parametrize("content", ["", "user,time,action,sum\n", "user,time,action,sum\n,,a,\n"])
def test_an_input_with_no_events_takes_every_option(engine, tmp_path, content):
    (tmp_path / "log.csv").write_text(content)
    options = {"value_cols": "sum", "drop_copies": "row", "input_where": "__sf_day > '2024-01-01' and other = 1"}
    if content.count("\n") > 1:
        options["input_where"] = "action = 'b'"
    events = read(engine, tmp_path, ["input_where"], **options).for_scoring()
    assert (events.n_accepted, in_order(events), len(events.rejected_rows().collect())) == (0, [], 0)
