"""Tests that tests/system/test_connect.py runs where only pyspark-client is installed, with SPARK_REMOTE set."""

import importlib.util
import os

import pandas as pd
import pyspark
import pytest
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql.connect.dataframe import DataFrame

import logs
import switchingflow
from listeners import HISTORY, INPUT, LATER
from outputs import assert_same_output
from switchingflow import Detector, OutlierDetector, OutlierModel, Results, UserError, find_outliers
from switchingflow.cli import main
from switchingflow.engines.frames import as_table
from switchingflow.engines.spark.conditions import ZONE
from switchingflow.engines.spark.connect import engine, uploads
from switchingflow.engines.spark.runtime import broadcasts, connect, downloads
from switchingflow.io.tables import table
from switchingflow.options import Settings

QUICK = {"environments": 6, "sweeps": 4, "refine": False}
pytestmark = pytest.mark.filterwarnings("ignore::switchingflow.SwitchingflowWarning")


@pytest.fixture(scope="module")
def spark():
    assert not hasattr(pyspark, "RDD") and not importlib.util.find_spec("py4j")
    return SparkSession.builder.remote(os.environ["SPARK_REMOTE"]).getOrCreate()


@pytest.fixture(scope="module")
def detector():
    return Detector(**QUICK).fit(HISTORY)


def assert_same_flags(frame, expected):
    assert isinstance(frame, DataFrame)
    names = ["user", "time", "score", "p_value", "is_outlier", "reason", "new_action"]
    found, expected = (each[names].sort_values(names[:2], ignore_index=True) for each in (frame.toPandas(), expected))
    assert expected.is_outlier.any()
    pd.testing.assert_frame_equal(*(each.convert_dtypes() for each in (found, expected)), check_exact=True)


def test_a_run_on_a_table_writes_what_the_local_engine_does(spark, cli, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(downloads, "PIECE_BYTES", 5000)
    monkeypatch.setattr("switchingflow.engines.spark.scoring.MOST_AT_DRIVER", 0)
    log = logs.with_flood(logs.shop_log(40), "u003", "2026-03-09", 300, 60)
    log = logs.with_flood(log, "u005", "2026-03-29", 300, 60)
    log["action"] = log.action.mask((log.action == "cart") & (log.time >= "2026-03-26"), "basket")
    source = logs.written(
        log.assign(time=log.time.astype("datetime64[us]").dt.tz_localize("UTC")), tmp_path / "log.parquet"
    )
    spark.read.parquet(str(source)).coalesce(1).write.mode("overwrite").saveAsTable("shop")
    verdicts = log.iloc[::40].assign(label=log.action == "pay")[["user", "time", "label"]]
    (tmp_path / "rules.yaml").write_text(
        "".join(f"- {{note: {each}, where: country = '{each}' and kind = 'value'}}\n" for each in ("NL", "DE", "FR"))
    )
    options = ["--verdicts", logs.written(verdicts, tmp_path / "v.parquet"), "--ignore", tmp_path / "rules.yaml"]
    options += ["--train-where", "time < '2026-03-26'", "--input-where", "time >= '2026-03-26'", "--sweeps", 4]
    options += ["--attribute-cols", "country", "--value-cols", "amount", "--environments", 4]
    cli("run", "--input", source, *options, "--output", tmp_path / "local")
    job = ["run", "--input", "shop", *options, "--partitions", 3, "--output", tmp_path / "remote"]
    assert main(list(map(str, job))) == 0 and "since SPARK_REMOTE is set" in capsys.readouterr().err
    assert_same_output(tmp_path / "local", tmp_path / "remote")
    results, flags = Results(tmp_path / "remote"), logs.flags_in(tmp_path / "local")
    assert results.at_alpha(0.2).where("is_outlier").count() > results.flags.where("is_outlier").count() >= 300
    assert results.flags.count() == len(flags) and "u005" in results.report()


def test_a_data_frame_with_awkward_rows_gets_the_same_flags(spark):
    log = INPUT.drop(columns=["score", "a.b`c"])
    found = find_outliers(spark.createDataFrame(log), spark.createDataFrame(HISTORY), **QUICK)
    assert_same_flags(found, find_outliers(log, HISTORY, **QUICK))


def test_times_in_a_condition_are_in_the_zone_of_the_log_and_the_session_keeps_its_own(spark):
    frame = spark.sql("select 'u' user, string(id) action, timestamp_seconds(3600 * id) time from range(24)")
    settings, before = Settings(time_zone="Asia/Tokyo", input_where="hour(time) = 11"), spark.conf.get(ZONE)
    events = engine.ConnectEngine(spark).events_of(as_table(frame), settings.reading).for_scoring()
    assert events.accepted_rows().collect()["action"].to_pylist() == ["2"] and spark.conf.get(ZONE) == before


def test_a_model_from_elsewhere_scores_with_no_cache_no_shared_disk_and_no_room_in_a_request(
    spark, detector, tmp_path, monkeypatch
):
    def refused(*_, **__):
        raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS]")

    for name in ("persist", "localCheckpoint"):
        monkeypatch.setattr(DataFrame, name, refused)
    monkeypatch.setattr(table, "PART_ROWS", 40)
    monkeypatch.setattr(engine, "MOST_EVENTS", 10)
    monkeypatch.setattr(uploads, "PIECE_BYTES", 1)
    monkeypatch.setattr(broadcasts, "MOST_IN_PLAN", 1)
    Detector(**QUICK).fit(HISTORY).save(tmp_path / "model")
    monkeypatch.setattr(type(spark.read), "parquet", refused)
    day = INPUT[INPUT.user.isin(["u0007", "u0050", "u0119", "new"])].drop(columns=["score", "a.b`c"])
    found, expected = Detector.load(tmp_path / "model").detect(spark.createDataFrame(day)), detector.detect(day)
    assert_same_flags(found.flags, expected.flags)
    pd.testing.assert_series_equal(found.explain("u0007").evidence, expected.explain("u0007").evidence)


def test_the_ml_stage_opens_a_folder_and_scores_but_is_not_saved(spark, detector, tmp_path):
    detector.save(tmp_path / "model")
    model = OutlierModel.load(str(tmp_path / "model"))
    assert_same_flags(model.transform(spark.createDataFrame(LATER)), detector.detect(LATER).flags)
    with pytest.raises(UserError, match="fit a Detector and save that"):
        model.save(str(tmp_path / "stage"))


def test_a_log_too_large_for_the_client_is_refused_before_it_is_fetched(spark, monkeypatch):
    monkeypatch.setattr(engine, "MOST_EVENTS", 1000)
    monkeypatch.delattr(downloads, "made_from")
    with pytest.raises(UserError, match=r"room for 1,000 events.*--train-where"):
        OutlierDetector().fit(spark.createDataFrame(HISTORY))


def test_what_needs_a_file_api_or_is_mistaken_is_refused(spark, capsys, tmp_path):
    spark.createDataFrame(LATER).createOrReplaceTempView("later")
    output = ("--output", tmp_path / "out")
    for options, said in (
        (("--input", logs.written(LATER, tmp_path / "log.parquet"), *output), "no file API"),
        (("--input", "later", "--output", "viewfs://test/out"), "no file API"),
        (("--input", "missing", *output), "there is no table missing"),
        (("--input", "later", "--input-where", "nothing > 1", *output), "--input-where"),
    ):
        assert main(["run", *map(str, options)]) == 2 and said in capsys.readouterr().err


def test_a_cluster_with_another_version_is_refused(spark, monkeypatch):
    connect.check_workers.cache_clear()
    monkeypatch.setattr(switchingflow, "__version__", "99")
    with pytest.raises(UserError, match="install version 99 there"):
        find_outliers(spark.createDataFrame(LATER))
