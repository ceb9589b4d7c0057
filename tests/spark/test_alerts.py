"""Alerts on Spark: the same as the local engine's, and from a stream that is cut short."""

import csv
import json

import pandas as pd
import pytest

import logs
from switchingflow import Detector, Results, UserError, detect_stream
from switchingflow.alerts import user_days
from switchingflow.commands import stream
from switchingflow.engines.spark import scoring

START = "2026-03-22"
LOG = logs.taken_over(logs.office_log(40, 24), "u0005", START)
HISTORY, LATER = LOG[LOG.time < START], LOG[LOG.time >= START]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    Detector(sweeps=4, environments=6, alpha=0.01).fit(HISTORY).save(
        folder := tmp_path_factory.mktemp("alerts") / "model"
    )
    return folder


def test_spark_raises_and_leaves_out_what_the_local_engine_does(cli, spark_cli, model, tmp_path, monkeypatch):
    monkeypatch.setattr(scoring, "MOST_AT_DRIVER", 0)
    source, said = logs.written(LOG, tmp_path / "log.parquet"), {}
    for name, run in (("local", cli), ("spark", spark_cli)):
        for day in (START, "2026-03-23"):
            chosen = "--input-where", f"__sf_day = date'{day}'", "--partition", f"day={day}", "--carry-cols", "desk"
            run(
                "detect",
                "--input",
                source,
                "--model-dir",
                model,
                "--output",
                tmp_path / name,
                *chosen,
                "--partitions",
                3,
            )
        paths = "--results", tmp_path / name, "--model-dir", tmp_path / f"{name}-model"
        said[name] = run("fit", "--input", source, *paths, "--model", "ngram").partition("fitted 7")[0]
        monkeypatch.setattr(user_days, "MOST_USER_DAYS", 25)  # so Spark has to pick the suspicious users' days
    local, on_spark = (pd.read_parquet(tmp_path / name / "alerts") for name in said)
    pd.testing.assert_frame_equal(local, on_spark)
    assert local.query("user == 'u0005'").state.tolist() == ["new", "continuing"]
    assert said["local"] == said["spark"] and "u0005: 24 events" in said["local"]
    assert Results(tmp_path / "spark", tables="spark").alerts.where("day = '2026-03-23'").count() == len(
        local[local.day == "2026-03-23"]
    )


def test_a_spark_table_takes_a_context(spark, model):
    detector, (before, today) = Detector.load(model), (LATER[LATER.time.dt.day == day] for day in (22, 23))
    expected = detector.detect(today, context=before).flags
    found = detector.detect(spark.createDataFrame(today), context=spark.createDataFrame(before)).flags.toPandas()
    assert list(found) == list(expected) and sorted(found.score) == pytest.approx(sorted(expected.score))


def test_a_stream_sees_a_flood_across_batches_and_survives_a_crash(spark, spark_cli, model, tmp_path, monkeypatch):
    log = logs.with_flood(LATER[LATER.time < "2026-03-23"], "u0003", f"{START} 12:00", 315, 3599, ["g3-1"])
    parts = [log[~log.is_flood], log[log.is_flood][:300], log[log.is_flood][300:]]
    job = "stream", "--input", tmp_path / "in", "--model-dir", model, "--output", tmp_path / "out", "--until-idle"

    def crash(*arguments):
        raise UserError("the driver died after its batch was written")

    for number, part in enumerate(parts):
        logs.written(part, tmp_path / "in" / f"{number}.parquet")
        if number == 1:
            with monkeypatch.context() as patch:
                patch.setattr(stream, "_forget_old", crash)
                assert "the driver died" in spark_cli(*job, status=2)
        spark_cli(*job)
    results = Results(tmp_path / "out", tables="pandas")
    assert len(results.flags) == len(log) and results.flags.query("batch == '2'").kind.tolist() == ["flood"] * 15
    assert results.alerts.query("user == 'u0003'").state.tolist() == ["new", "continuing"]
    assert results.alerts.query("state == 'new'").id.is_unique

    events = spark.readStream.schema(spark.read.parquet(str(tmp_path / "in")).schema).parquet(str(tmp_path / "in"))
    with pytest.raises(UserError, match="detect_stream"):
        Detector.load(model).detect(events)
    logs.written(LATER[LATER.time >= "2026-03-24"], tmp_path / "in" / "3.parquet")
    detect_stream(events, tmp_path / "out", model_dir=model, context_days=1).trigger(
        availableNow=True
    ).start().awaitTermination()
    assert [each.name for each in (tmp_path / "out/.stream/context").iterdir()] == ["stream_batch=3"]


def test_a_stream_reads_text_files_by_the_rules_of_detect(spark_cli, model, tmp_path):
    (folder := tmp_path / "in/2026/03").mkdir(parents=True)
    job = "stream", "--input", tmp_path / "in", "--model-dir", model, "--output", tmp_path / "out", "--until-idle"
    first, second = (LATER[LATER.time.dt.day == day] for day in (22, 23))
    text = first.assign(desk=['a stray " quote', *first.desk[1:]]).to_csv(
        sep=";", index=False, quoting=csv.QUOTE_NONE, quotechar="'"
    )
    (folder / "22.csv").write_text(f"An export\n{text}u0001;{START};a;b;too;many\n", "utf-16")
    spark_cli(*job)
    second.to_csv(folder / "23.csv", index=False)
    spark_cli(*job)
    results = Results(tmp_path / "out", tables="pandas")
    assert results.flags.batch.value_counts().to_dict() == {"0": len(first), "1": len(second)}
    assert results.rejected.reason.tolist() == ["more than 5 fields"]


def test_a_stream_of_json_keeps_one_table_while_the_types_of_its_keys_change(spark_cli, model, tmp_path):
    (tmp_path / "in").mkdir()
    job = "stream", "--input", tmp_path / "in", "--model-dir", model, "--output", tmp_path / "out", "--until-idle"
    extras = [
        {"n": 1, "tags": [{"a": 1}], "note": None},
        {"n": "x", "note": {"k": 1}},
        {"n": 2.5, "tags": [{"a": "y"}]},
    ]
    for day, extra in enumerate(extras, 22):
        rows = LATER[LATER.time.dt.day == day].astype(str).to_dict("records")
        (tmp_path / f"in/{day}.json").write_text("".join(json.dumps(row | extra) + "\n" for row in rows))
        spark_cli(*job)
    flags = pd.read_parquet(tmp_path / "out/flags")
    assert len(flags) == len(LATER) and set(flags.n) == {"1", "x", "2.5"} and set(flags.note.dropna()) == {'{"k":1}'}
