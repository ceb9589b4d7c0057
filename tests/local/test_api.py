"""`Detector` and `find_outliers` on tables in memory."""

import os
import subprocess
import sys

import pandas as pd
import pyarrow as pa
import pytest

import logs
from listeners import HISTORY, PLANTED
from switchingflow import Detector, Results, UserError, find_outliers

QUICK = {"environments": 6, "sweeps": 4, "refine": False}
EVENTS = PLANTED.assign(action=PLANTED.action.mask(PLANTED.index == 3), score=7).sample(frac=1, random_state=0)
pytestmark = pytest.mark.filterwarnings("ignore::switchingflow.SwitchingflowWarning")


@pytest.fixture(scope="module")
def detector():
    return Detector(alpha=0.02, environments=6, sweeps=4).fit(HISTORY)


def test_flags_keep_the_order_and_the_index_and_survive_an_unusable_row(detector):
    results = detector.detect(EVENTS)
    flags = results.flags
    assert flags.rename(columns={"score": "ours", "input_score": "score"})[EVENTS.columns].equals(EVENTS)
    assert flags.reason[3] == "no action" == results.rejected.reason.item() and pd.isna(flags.is_outlier[3])
    assert len(flags[flags.is_outlier]) == results.summary["flagged"] == results.incidents.events.sum() > 0
    assert results.at_alpha(0.2).is_outlier.sum() == (flags.p_value <= 0.2).sum() > results.summary["flagged"]


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_results_are_of_the_kind_that_went_in(detector, library):
    make = pytest.importorskip("polars").from_pandas if library == "polars" else pa.Table.from_pandas
    given = make(EVENTS.reset_index(drop=True))
    results, expected = detector.detect(given), detector.detect(EVENTS.reset_index(drop=True))
    for name in ("flags", "incidents", "users"):
        table = getattr(results, name)
        assert type(table) is type(given)
        assert table.to_pandas().score.dropna().tolist() == getattr(expected, name).score.dropna().tolist()


def test_timelines_explanations_and_the_report_need_no_folder(detector, tmp_path):
    results = detector.detect(EVENTS)
    assert results.timeline("u0007").events.is_outlier.sum() >= 5
    explanation = results.explain("u0007")
    assert explanation.evidence.sum() == pytest.approx(explanation.event.score, abs=1e-3)
    assert "u0007" in results.report(tmp_path / "page.html") == (tmp_path / "page.html").read_text()


def test_a_saved_detector_keeps_its_alpha_and_serves_the_commands(detector, cli, tmp_path):
    detector.save(tmp_path / "model")
    with pytest.raises(UserError, match="already exists"):
        detector.save(tmp_path / "model")
    loaded = Detector.load(tmp_path / "model")
    loaded.save(tmp_path / "model", overwrite=True)
    expected = detector.detect(PLANTED).flags
    pd.testing.assert_frame_equal(loaded.detect(PLANTED).flags, expected)
    source = logs.written(PLANTED, tmp_path / "later.parquet")
    cli("detect", "--model-dir", tmp_path / "model", "--input", source, "--output", tmp_path / "out", "--alpha", 0.02)
    flags = Results(tmp_path / "out", tables="arrow").flags.to_pandas().sort_values(["user", "time"])
    assert flags.is_outlier.tolist() == expected.is_outlier.tolist()


def test_conditions_pick_rows_and_mistakes_name_their_cause(detector):
    log = logs.genre_log()
    assert find_outliers(log, input_where="time >= 30", model="bag").index.equals(log.index[log.time >= 30])
    for call, message in (
        (lambda: find_outliers(log, user_col="who"), r"no column 'who'.*user, time, action"),
        (lambda: find_outliers([1]), "pandas, polars, Arrow or Spark"),
        (lambda: Detector().detect(log), "call fit first"),
        (lambda: detector.detect(log, sweeps=3), "shapes the model"),
    ):
        with pytest.raises(UserError, match=message):
            call()


WITHOUT_SPARK = """
import sys
sys.modules["pyspark"] = None
import logs, switchingflow
from switchingflow.cli import main
sys.modules["fcntl"] = None

log = logs.genre_log()
log.to_csv("log.csv", index=False)
assert len(switchingflow.find_outliers(log, model="bag")) == 4800 and len(switchingflow.compare_models(log, ["bag"]))
for command in (
    "run --input log.csv --output out --model bag --input-where time>=30",
    "explain --input out --user u0001",
    "report --input out",
    "generate --users 20 --output made",
):
    assert main(command.split()) == 0
assert switchingflow.Results("out").flags.shape[0] == 1200
assert main("run --input log.csv --output other --input-where xxhash64(user)>0".split()) == 2
assert main("run --input s3a://bucket/log.csv --output other".split()) == 2
"""


def test_neither_java_nor_pyspark_nor_fcntl_is_needed(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "JAVA_HOME"} | {"PATH": str(tmp_path)}
    command = [sys.executable, "-c", WITHOUT_SPARK]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "engine: local, since" in done.stderr and "which only Spark can handle; pip install" in done.stderr
    assert "is not on a local disk, so Spark is needed" in done.stderr
