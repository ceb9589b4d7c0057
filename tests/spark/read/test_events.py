import gzip
from contextlib import nullcontext
from datetime import date, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.orc
import pytest

from reading import (
    LOG,
    NOON,
    ORDERED,
    engine_of,
    events_from,
    in_order,
    instants,
    own_columns,
    read,
    types_of,
    warned,
    working,
)
from switchingflow import UserError
from switchingflow.drivers.fitting import fitting
from switchingflow.engines.spark.read import text
from switchingflow.engines.spark.runtime import session
from switchingflow.errors import NeedsSpark
from switchingflow.io.tables.columns import SPLIT, TIME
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
    events = read(tmp_path / name, spark=engine)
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
    assert in_order(read(tmp_path, spark=engine)) == ORDERED
    assert in_order(read(tmp_path / "user=0*" / f"*.{kind}", spark=engine)) == ORDERED[:3]


def test_a_large_file_is_read_in_splits_and_keeps_its_order(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "SPLITTABLE_BYTES", 0)
    (tmp_path / "big.csv").write_text("title\nuser,action\n" + "".join(f'u,"a,{i}"\n' for i in range(3000)))
    with session.configured(spark, {"spark.sql.files.maxPartitionBytes": "9000"}):
        events = read(tmp_path / "big.csv", spark=spark)
        assert len(events.rows.collect(lambda table: table.select([SPLIT]))[SPLIT].unique()) > 2
        assert in_order(events) == [("u", f"a,{i}") for i in range(3000)]


def test_sequence_files_and_numbered_columns(engine, tmp_path):
    (tmp_path / "x.seq.gz").write_bytes(gzip.compress(b"% Names:\r\n\r\nnews tech\r\n% Sequences:\r\n2 1 \r\n1 \r\n"))
    assert in_order(read(tmp_path / "x.seq.gz", spark=engine)) == [("1", "tech"), ("1", "news"), ("2", "news")]
    LOG.to_csv(tmp_path / "bare.csv", header=False, index=False)
    assert in_order(read(tmp_path / "bare.csv", spark=engine, user_col="0", time_col="1", action_col="2")) == ORDERED


def test_a_table_of_the_catalog_is_left_to_spark(spark):
    spark.createDataFrame(LOG.assign(step=["10", "1", "1", "1", "9"])).write.saveAsTable("listens")
    assert in_order(read("listens", spark=spark, order_col="step"))[:3] == [
        ("007", "d"),
        ("007", "a"),
        ("007", "réservé"),
    ]
    with pytest.raises(NeedsSpark, match="catalog"):
        read("listens")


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
        events = events_from(pa.table({"time": values}), spark=engine, **{"time_zone": "Europe/Paris"} | options)
        assert working(events, TIME) == [(NOON * 10**6,)] * len(values)


def test_parquet_from_pandas_with_its_nanosecond_timestamps(engine, tmp_path):
    times = pd.to_datetime(LOG.time + NOON, unit="s")
    finer = pd.to_datetime(LOG.time + NOON * 10**9)
    LOG.assign(time=times, zoned=times.dt.tz_localize("UTC"), finer=finer).to_parquet(tmp_path / "log.parquet")
    events = read(tmp_path / "log.parquet", spark=engine)
    assert in_order(events) == in_order(read(tmp_path / "log.parquet", spark=engine, time_col="finer")) == ORDERED
    assert [types_of(events)[name] for name in ("time", "zoned", "finer")] == [
        "timestamp_ntz",
        "timestamp",
        "bigint",
    ]
    assert working(events, TIME)[1][0] == own_columns(events)["zoned"][0].value == (NOON + 10) * 10**6


def test_unusable_rows_are_rejected_with_reasons(engine, tmp_path):
    (tmp_path / "log.csv").write_text("user,time,action\nu,1,a\n ,2,b\nu,3,\nu,soon,c\nu,4,d,e\n")
    events = read(tmp_path / "log.csv", spark=engine, max_rejected=0.5)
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
    assert read(tmp_path / "log.jsonl", spark=engine).rejections == {"not a JSON object": 1}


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
            read(tmp_path / name, spark=engine)


def test_too_many_actions_are_refused_with_the_remedy(engine, monkeypatch):
    actions = [f"page{i % 3}" if i < 30 else f"url{i}" for i in range(30_000)]
    events = events_from({"user": np.arange(30_000) % 50, "action": actions}, spark=engine)

    def fitted(**options):
        with fitting(engine_of(engine), events, Settings(model="popular", refine=False, **options)) as model:
            return model.fitted.scorer.model.vocabulary.counts.tolist(), model.rare_actions.count()

    with pytest.raises(UserError, match=r"nearly every value.*--max-actions"):
        fitted()
    monkeypatch.setattr("switchingflow.limits.MAX_ACTIONS", 1000)
    with pytest.raises(UserError, match=r"29,973 distinct values.*--min-count"):
        fitted()
    assert fitted(max_actions=2) == ([10, 10, 29_980], 29_971)


@pytest.mark.parametrize("content", ["", "user,time,action,sum\n", "user,time,action,sum\n,,a,\n"])
def test_an_input_with_no_events_takes_every_option(engine, tmp_path, content):
    (tmp_path / "log.csv").write_text(content)
    options = {"value_cols": "sum", "drop_copies": "row", "input_where": "__sf_day > '2024-01-01' and other = 1"}
    if content.count("\n") > 1:
        options["input_where"] = "action = 'b'"
    events = read(tmp_path, ["input_where"], spark=engine, **options).for_scoring()
    assert (events.n_accepted, in_order(events), len(events.rejected_rows().collect())) == (0, [], 0)


def test_days_are_picked_by_the_parsed_time_in_the_zone(engine):
    times = ["1710485999", "2024-03-15T07:00:00Z", "n/a", "15 March 2024 23:59"]
    options = {"time_zone": "America/Los_Angeles", "input_where": "__sf_day = date'2024-03-15'"}
    events = events_from({"time": times}, spark=engine, max_rejected=0.5, **options).for_scoring()
    assert instants(events) == ["2024-03-15 07:00:00", "2024-03-16 06:59:00"] and warned(events, "1 of 4", "no day")
    with pytest.raises(UserError, match="no day"):
        events_from({"time": times}, spark=engine, **options)


def test_a_whole_run_finds_nested_and_respelled_ids_again_in_its_output(spark, cli, tmp_path):
    from switchingflow import Results

    names = ["Zoe\u0308", "Zoë", "12.0", "12"]
    rows = [
        {"reason": {"by": names[i % 4]}, "date": "2024-03-14", "time": f"08:{i:02}", "action": "abc"[i % 3]}
        for i in range(60)
    ]
    pd.DataFrame(rows).to_json(tmp_path / "log.json", orient="records")
    paths = ("--input", tmp_path / "log.json", "--output", tmp_path / "out")
    cli("run", *paths, "--user-col", "reason.by", "--model", "popular", "--no-refine")
    results = Results(tmp_path / "out")
    assert dict(results.users.select("user", "events").collect()) == {"Zoë": 30, "12": 30}
    assert results.timeline("Zoë").events.time[0].startswith("2024-03-14 08:")


@pytest.mark.parametrize("pattern", [r"blk_-?\d+", r"got (\S+)|lost (\S+)", r"(got|lost) (?P<user>\S+)"])
def test_the_user_is_taken_out_of_the_message(engine, pattern):
    columns = {"action": ["got blk_1 and blk_3", "lost blk_-2", "idle"], "time": [1, 2, 3]}
    events = events_from(columns, spark=engine, user_col="action", user_pattern=pattern)
    assert [user for user, _ in in_order(events)] == ["blk_-2", "blk_1"]
    assert events.rejections == {"no user": 1} and events.user == "matched_user"
