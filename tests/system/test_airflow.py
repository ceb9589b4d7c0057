"""Real Airflow, from its own environment, submitting to local Spark."""

import json
import os
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import logs

ROOT = Path(__file__).parents[2]
BIN = ROOT / ".venv-airflow/bin"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder, log = tmp_path_factory.mktemp("airflow"), logs.genre_log(length=48)
    # Four events a day from 1 March 2026, a Sunday.
    log["time"] = (pd.Timestamp("2026-03-01", tz="UTC") + pd.to_timedelta(log.time * 6, "h")).dt.as_unit("us")
    log.loc[log.time.dt.day == 11, "action"] = "renamed"
    logs.written(log, folder / "log.parquet")
    (folder / "job.yaml").write_text("environments: 6\nsweeps: 2\nrefine: false\nfail_on_drift: true\n")
    assert airflow(folder, "db", "migrate").returncode == 0
    return folder


def airflow(home, *arguments, connected=True):
    variables = {"EVENTS": home / "log.parquet", "ROOT": home / "root", "CONF": home / "job.yaml"}
    environment = os.environ | {f"AIRFLOW_VAR_SWITCHINGFLOW_{name}": str(value) for name, value in variables.items()}
    environment |= {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "jobs/airflow"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
    }
    if connected:
        environment["AIRFLOW_CONN_SWITCHINGFLOW_SPARK"] = json.dumps({"conn_type": "spark", "host": "local[2]"})
    return subprocess.run(
        [BIN / "airflow", *arguments],
        env=environment,
        cwd=home,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def test_fit_publishes_and_detect_writes_one_day(home):
    done = airflow(home, "dags", "test", "switchingflow_fit", "2026-03-10")
    assert done.returncode == 0, done.stdout[-5000:]
    version = home / "root/models/as_of=2026-03-09"
    assert json.loads((version / "model.json").read_text())["facts"]["events"] == 120 * 4 * 8
    (home / "root/models/as_of=2026-03-16").mkdir()  # a later version, which would fail if it were opened

    done = airflow(home, "dags", "test", "switchingflow_detect", "2026-03-11")
    assert done.returncode == 0, done.stdout[-5000:]
    flags = pd.read_parquet(home / "root/results/flags/day=2026-03-10")
    assert len(flags) == 480 and set(flags.time.dt.day) == {10}
    settings = logs.summary_in(home / "root/results/summary/day=2026-03-10")["settings"]
    assert settings["model_dir"] == str(version) and "date_sub(date'2026-03-10', 14)" in settings["context_where"]

    before = logs.snapshot(home / "root/results")
    drifted = airflow(home, "dags", "test", "switchingflow_detect", "--conf", '{"day": "2026-03-11"}')
    assert drifted.returncode != 0 and "warning: drift" in drifted.stdout
    assert before.items() < logs.snapshot(home / "root/results").items()


def test_a_missing_connection_fails_instead_of_falling_back_to_yarn(home):
    done = airflow(home, "dags", "test", "switchingflow_detect", "2026-03-12", connected=False)
    assert done.returncode != 0 and "switchingflow_spark" in done.stdout and "--master yarn" not in done.stdout


def test_a_run_with_no_logical_date_takes_the_day_before_it_was_due(home):
    program = (
        "import datetime as d, switchingflow_dags as dags; from airflow.models import DagRun;"
        "run = DagRun(run_after=d.datetime(2026, 3, 5, 9, tzinfo=d.UTC), logical_date=None);"
        "context = {'params': {'day': None}, 'dag_run': run}; print(dags.day(context), dags.as_of(context))"
    )
    printed = subprocess.check_output(
        [BIN / "python", "-c", program],
        cwd=ROOT / "jobs/airflow",
        env=os.environ | {"AIRFLOW_HOME": str(home)},
        text=True,
    )
    assert "2026-03-04 2026-03-05" in printed
