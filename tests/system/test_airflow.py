"""Real Airflow, from its own environment, submitting to local Spark."""

import contextlib
import json
import os
import signal
import sqlite3
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import logs
from standalone import free_port, wait_for

ROOT = Path(__file__).parents[2]
BIN = ROOT / ".venv-airflow/bin"


ZONE = "America/Los_Angeles"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder, log = tmp_path_factory.mktemp("airflow"), logs.genre_log(length=56)
    # Four events a day, the last in the evening, from Saturday 28 February 2026. Clocks went forward on 8 March.
    moments = (pd.Timestamp("2026-02-28 05:00") + pd.to_timedelta(log.time * 6, "h")).dt.tz_localize(ZONE)
    log = log.assign(time=[str(int(moment.timestamp())) for moment in moments], local=moments.dt.strftime("%d %H"))
    log.loc[moments.dt.day == 11, "action"] = "renamed"
    logs.written(pd.concat([log, log[:1].assign(time="n/a")]), folder / "log.parquet")
    options = {"environments": 6, "sweeps": 2, "refine": False, "fail_on_drift": True, "time_zone": ZONE}
    (folder / "job.yaml").write_text(json.dumps(options))
    assert airflow(folder, "db", "migrate").returncode == 0
    done = airflow(folder, "dags", "test", "switchingflow_fit", "2026-03-10")
    assert done.returncode == 0, done.stdout[-5000:]
    (folder / "root/models/as_of=2026-03-16").mkdir()  # a later version, which would fail if it were opened
    return folder


def environment_of(home, connected=True, **variables):
    variables |= {"EVENTS": home / "log.parquet", "ROOT": home / "root", "CONF": home / "job.yaml"}
    environment = os.environ | {f"AIRFLOW_VAR_SWITCHINGFLOW_{name}": str(value) for name, value in variables.items()}
    environment |= {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "jobs/airflow"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
    }
    if connected:
        environment["AIRFLOW_CONN_SWITCHINGFLOW_SPARK"] = json.dumps({"conn_type": "spark", "host": "local[1]"})
    return environment


def airflow(home, *arguments, **options):
    return subprocess.run(
        [BIN / "airflow", *arguments],
        env=environment_of(home, **options),
        cwd=home,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@contextlib.contextmanager
def scheduling(home):
    """A scheduler, and the API server that its tasks report to, on loopback."""
    port, processes = free_port(), []
    environment = environment_of(home) | {
        "AIRFLOW__API__BASE_URL": f"http://127.0.0.1:{port}",
        "AIRFLOW__CORE__PARALLELISM": "1",
        "AIRFLOW__SCHEDULER__USE_JOB_SCHEDULE": "false",  # else today's run would start as well
    }
    server = ["api-server", "--host", "127.0.0.1", "--port", str(port), "--workers", "1", "--apps", "execution"]
    try:
        for command in (server, ["scheduler", "--skip-serve-logs"]):
            with (home / f"{command[0]}.log").open("w") as log:
                options = {"env": environment, "cwd": home, "stdout": log, "stderr": log, "start_new_session": True}
                processes.append(subprocess.Popen([BIN / "airflow", *command], **options))
            wait_for(lambda: "running on" in (home / "api-server.log").read_text())
        yield
    finally:
        for process in processes:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def backfill_runs(home):
    with contextlib.closing(sqlite3.connect(home / "airflow.db", timeout=60)) as database:
        return database.execute(
            "select state, run_after from dag_run where run_type = 'backfill' order by 2"
        ).fetchall()


def test_the_fit_sees_the_days_before_its_version(home):
    assert json.loads((home / "root/models/as_of=2026-03-09/model.json").read_text())["facts"]["events"] == 120 * 4 * 9


def test_a_backfill_scores_each_local_day_whole_and_after_it_has_ended(home):
    dates = ("--from-date", "2026-03-09T00:00-07:00", "--to-date", "2026-03-11T00:00-07:00")
    for command in (("dags", "unpause"), ("backfill", "create", *dates, "--dag-id")):
        done = airflow(home, *command, "switchingflow_detect")
        assert done.returncode == 0, done.stdout[-5000:]
    with scheduling(home):
        wait_for(lambda: all(state in ("success", "failed") for state, _ in backfill_runs(home)), 600)
    # The last day's actions are all new: drift fails its task once the day is written.
    assert [(state, due[:13]) for state, due in backfill_runs(home)] == [
        ("success", "2026-03-10 07"),
        ("success", "2026-03-11 07"),
        ("failed", "2026-03-12 07"),
    ]
    for day in ("09", "10", "11"):
        flags = pd.read_parquet(home / f"root/results/flags/day=2026-03-{day}")
        assert len(flags) == 480 and set(flags.local) == {f"{day} {hour}" for hour in ("05", "11", "17", "23")}
        summary = logs.summary_in(home / f"root/results/summary/day=2026-03-{day}")
        assert summary["drift"] == (day == "11") and any("no usable time" in each for each in summary["warnings"])
        assert summary["settings"]["model_dir"] == str(home / "root/models/as_of=2026-03-09")
        assert f"date_sub(date'2026-03-{day}', 14)" in summary["settings"]["context_where"]


def test_a_schedule_in_another_zone_than_the_configs_fails(home):
    done = airflow(home, "dags", "test", "switchingflow_detect", "2026-03-13", TIME_ZONE="UTC")
    assert done.returncode != 0 and f"switchingflow_time_zone to {ZONE}" in done.stdout


def test_a_missing_connection_fails_instead_of_falling_back_to_yarn(home):
    done = airflow(home, "dags", "test", "switchingflow_detect", "2026-03-12", connected=False)
    assert done.returncode != 0 and "switchingflow_spark" in done.stdout and "--master yarn" not in done.stdout


def test_a_run_with_no_logical_date_takes_the_day_before_it_was_due(home):
    program = (
        "import datetime as d, switchingflow_dags as dags; from airflow.models import DagRun;"
        "run = DagRun(run_after=d.datetime(2026, 3, 6, 2, tzinfo=d.UTC), logical_date=None);"
        "context = {'params': {'day': None}, 'dag_run': run}; print(dags.day(context), dags.as_of(context));"
        "print(dags.day(context | {'params': {'day': '2026-01-31'}}))"
    )
    printed = subprocess.check_output(
        [BIN / "python", "-c", program],
        cwd=ROOT / "jobs/airflow",
        env=environment_of(home),
        text=True,
    )
    assert "2026-03-04 2026-03-05\n2026-01-31" in printed
