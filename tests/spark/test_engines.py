"""Spark gives the tables that the local engine gives, and each opens what the other wrote."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from chispa import assert_df_equality

import logs
from listeners import FITTING, HISTORY, INPUT, LATER
from logs import QUICK, flags_in, summary_in, written
from outputs import assert_same_output
from switchingflow import Detector, Results, compare_models, find_outliers, social_tests
from switchingflow.cli import main
from switchingflow.data import holdout
from switchingflow.engines.spark.runtime import session
from switchingflow.evaluation.injection import inject
from switchingflow.io.files.locations import LocalLocation
from switchingflow.stats.metrics import auc
from switchingflow.store import model_folder

STORED = Path(__file__).parents[1] / "stored"
pytestmark = pytest.mark.filterwarnings("ignore::switchingflow.SwitchingflowWarning")


@pytest.fixture(scope="module")
def done(spark, tmp_path_factory):
    """A default run on each engine; Spark's has 7 partitions and tiny batches, and takes the input for a large one."""
    folder = tmp_path_factory.mktemp("engines")
    paths = [
        "--train",
        written(HISTORY, folder / "history.parquet"),
        "--input",
        written(INPUT, folder / "input.parquet"),
    ]
    batches = {"spark.sql.execution.arrow.maxRecordsPerBatch": "7"}
    with session.configured(spark, batches), pytest.MonkeyPatch.context() as patch:
        patch.setattr("switchingflow.engines.spark.scoring.MOST_AT_DRIVER", 0)
        for engine, extra in (("local", []), ("spark", ["--partitions", 7])):
            arguments = ["run", *paths, *FITTING, *extra, "--engine", engine, "--output", folder / engine]
            assert main(list(map(str, arguments))) == 0
    return folder


def test_a_run_writes_the_same_tables_and_summary(spark, done):
    assert_same_output(done / "local", done / "spark")
    flags = (spark.read.parquet(str(done / engine / "flags")).drop("a.b`c") for engine in ("local", "spark"))
    assert_df_equality(*(each.select("user", "time", "expected") for each in flags), ignore_row_order=True)


def test_each_opens_the_others_model_for_a_day_with_context_at_a_discovery_rate(cli, spark_cli, done, tmp_path):
    options = ("--input", done / "input.parquet", "--input-where", "time >= 35", "--context-where", "time < 35")
    cli("detect", *options, "--fdr", 0.3, "--model-dir", done / "spark/model", "--output", tmp_path / "local")
    spark_cli("detect", *options, "--fdr", 0.3, "--model-dir", done / "local/model", "--output", tmp_path / "spark")
    assert flags_in(tmp_path / "local").is_outlier.any()
    assert_same_output(tmp_path / "local", tmp_path / "spark")


def test_finished_cases_with_attributes_and_real_times(cli, spark_cli, tmp_path):
    log = inject(logs.process_log(300), "attribute", 0.02, 0, attributes=["resource"])
    log.loc[::97, "resource"] = None
    log.to_csv(tmp_path / "log.csv", index=False)
    job = ("run", "--input", tmp_path / "log.csv", "--complete", "--attribute-cols", "resource", *FITTING)
    cli(*job, "--output", tmp_path / "local")
    spark_cli(*job, "--output", tmp_path / "spark", "--partitions", 3)
    assert_same_output(tmp_path / "local", tmp_path / "spark")


def test_explain_and_report_say_the_same(cli, spark_cli, done, tmp_path):
    explain = ("explain", "--input", done / "spark", "--user", "u0007")
    assert cli(*explain) == spark_cli(*explain)
    pages = []
    for run, name in ((cli, "a.html"), (spark_cli, "b.html")):
        run("report", "--input", done / "spark", "--output", tmp_path / name)
        pages.append([line for line in (tmp_path / name).read_text().splitlines() if "data:image" not in line])
    assert pages[0] == pages[1]
    results = Results(done / "local")
    assert results.at_alpha(0.2).where("is_outlier").count() == (flags_in(done / "local").p_value <= 0.2).sum()
    assert results.incidents.count() == len(pd.read_parquet(done / "local/incidents"))


def test_a_detector_judges_the_kind_of_table_that_it_was_not_fitted_on(spark):
    options = {"model": "tribeflow", "window": 2, "environments": 4, "sweeps": 4, "cross_fit": False}
    here, there = Detector(**options).fit(HISTORY), Detector(**options).fit(spark.createDataFrame(HISTORY))
    on_spark = here.detect(spark.createDataFrame(LATER))
    assert (
        on_spark.flags.toPandas().sort_values(["user", "time"]).score.tolist()
        == there.detect(LATER).flags.score.tolist()
    )
    assert on_spark.users.count() == 120 and len(on_spark.timeline("u0001").events) > 5


def test_a_table_in_memory_that_only_spark_can_read_is_left_to_it(spark):
    log = logs.genre_log().sample(frac=1, random_state=0)
    log.loc[5, "user"] = None
    by_spark = find_outliers(log, input_where="xxhash64(time) is not null", model="bag")
    pd.testing.assert_frame_equal(by_spark, find_outliers(log, model="bag"))


def test_evaluations_are_the_same(spark):
    tables = (compare_models(each, ["ngram"], window=1) for each in (HISTORY, spark.createDataFrame(HISTORY)))
    pd.testing.assert_frame_equal(*tables)
    likes = pd.DataFrame({"user": list("abaacc"), "owner": [*"bacba", None], "p_value": [0.01] * 3 + [0.9] * 3})
    friends = pd.DataFrame({"user": ["a", "a"], "friend": ["b", "b"]})
    pd.testing.assert_frame_equal(social_tests(spark.createDataFrame(likes), friends), social_tests(likes, friends))


def test_generated_logs_are_the_same(cli, spark_cli, tmp_path):
    for run, name in ((cli, "local"), (spark_cli, "spark")):
        run("generate", "--users", 50, "--output", tmp_path / name)
    pd.testing.assert_frame_equal(*(pd.read_parquet(tmp_path / name / "events") for name in ("local", "spark")))


def test_a_model_of_format_1_gives_its_stored_flags(spark_cli, tmp_path):
    shutil.copytree(STORED / "format-1", tmp_path / "model")
    paths = ("--model-dir", tmp_path / "model", "--input", STORED / "format-1-flags.csv", "--output", tmp_path / "out")
    spark_cli("detect", *paths)
    flags = flags_in(tmp_path / "out")
    assert flags.score.tolist() == pytest.approx(flags.input_score.astype(float).tolist(), abs=1e-3)


def test_a_small_alpha_scores_the_same_events_on_the_executors(cli, spark_cli, tmp_path, monkeypatch):
    monkeypatch.setattr(holdout, "SAMPLE_EVENTS", 1000)
    source, sizes = written(logs.genre_log(n_users=1000), tmp_path / "log.parquet"), []
    cli("fit", "--input", source, "--model-dir", tmp_path / "model", "--calibration", "holdout", *QUICK)
    for run, alpha in ((cli, 0.5), (cli, 0.002), (spark_cli, 0.002)):
        run("calibrate", "--model-dir", tmp_path / "model", "--alpha", alpha)
        sizes.append(model_folder.load(LocalLocation(tmp_path / "model"), ()).calibration.n_normal_events())
    assert 3 * sizes[0] < sizes[1] == sizes[2]


def test_a_checkpoint_after_every_sweep_changes_nothing(cli, spark_cli, done, tmp_path):
    fit = ("fit", "--input", done / "history.parquet", "--model", "tribeflow", "--window", 2, "--no-cross-fit", *QUICK)
    cli(*fit, "--model-dir", tmp_path / "local")
    spark_cli(*fit, "--model-dir", tmp_path / "spark", "--checkpoint-seconds", 0)
    assert len({(tmp_path / name / "parameters.parquet").read_bytes() for name in ("local", "spark")}) == 1


def test_the_paper_preset_without_train_on_a_file_system_that_is_not_local(spark, spark_cli, tmp_path, monkeypatch):
    (tmp_path / "my job@tmp").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "my job@tmp"))  # as a build server names it
    written(inject(logs.genre_log(), "swap", 0.02, 0), tmp_path / "log.parquet")
    spark.sparkContext._jsc.hadoopConfiguration().set("fs.viewfs.mounttable.test.link./data", tmp_path.as_uri())
    paths = ("--input", "viewfs://test/data/log.parquet", "--output", "viewfs://test/data/out")
    printed = spark_cli(
        "run", *paths, "--preset", "paper", "--environments", 4, "--sweeps", 4, "--jump-candidates", 0.2
    )
    flags, summary = flags_in(tmp_path / "out"), summary_in(tmp_path / "out")
    assert (flags.is_outlier == (flags.rank_p_value <= summary["beta"])).all()
    assert auc(flags.label.to_numpy(), flags.score.to_numpy()) > 0.8 and summary["events_seen_in_training"] == len(
        flags
    )
    assert "sweep 4" in printed
    assert "does not describe this log" in spark_cli(
        "calibrate", "--model-dir", "viewfs://test/data/out/model", "--alpha", 0.001
    )


def test_floods_values_changes_verdicts_and_rules_are_the_same(cli, spark_cli, tmp_path):
    log = logs.with_flood(logs.shop_log(60), "u003", "2026-03-09", 300, 60)
    log = logs.with_flood(log, "u005", "2026-03-29", 300, 60)
    log["action"] = log.action.mask((log.action == "cart") & (log.time >= "2026-03-26"), "basket")
    verdicts = log.iloc[::40].assign(label=log.action == "pay")[["user", "time", "label"]]
    (tmp_path / "rules.yaml").write_text("- {note: known, where: country = 'NL' and kind = 'value'}")
    options = [
        "--input",
        written(log, tmp_path / "log.parquet"),
        "--verdicts",
        written(verdicts, tmp_path / "v.parquet"),
    ]
    options += ["--train-where", "time < '2026-03-26'", "--input-where", "time >= '2026-03-26'", "--sweeps", 4]
    options += ["--attribute-cols", "country", "--value-cols", "amount", "--ignore", tmp_path / "rules.yaml"]
    cli("run", *options, "--output", tmp_path / "local")
    spark_cli("run", *options, "--partitions", 3, "--output", tmp_path / "spark")
    assert_same_output(tmp_path / "local", tmp_path / "spark")
    summary = summary_in(tmp_path / "spark")
    assert summary["model"]["left_out"].keys() == {"floods", "confirmed"} and summary["findings"]["changes"] == 2
    assert summary["flagged_by_kind"]["flood"] >= 300 and summary["ignored"]["known"]


def test_a_source_of_ones_own_runs_on_both_engines_and_is_never_imported_unasked(cli, spark_cli, tmp_path):
    log = logs.shop_log(40, 12)
    at_night = log.index[log.user == "u003"][-1]
    log.loc[at_night, "time"] = pd.Timestamp("2026-03-13 03:00")
    given = "--input", written(log, tmp_path / "log.parquet"), "--output"
    for name, run, more in (("local", cli, ()), ("spark", spark_cli, ("--partitions", 3))):
        run("run", *given, tmp_path / name, "--sources", "own_source:QuietHours", *QUICK, *more)
    assert_same_output(tmp_path / "local", tmp_path / "spark")
    [flag] = flags_in(tmp_path / "spark").query("time == '2026-03-13 03:00'").itertuples()
    assert (flag.is_outlier, flag.kind, flag.reason) == (True, "custom", "only 1 earlier events at 3:00 UTC")
    again = "detect", "--model-dir", tmp_path / "spark/model", *given, tmp_path / "again"
    assert "pass it as --sources" in cli(*again, status=2)
    cli(*again, "--sources", "own_source:QuietHours")
    assert flags_in(tmp_path / "again").score.equals(flags_in(tmp_path / "local").score)
