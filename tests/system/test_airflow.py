"""Real Airflow, from its own environment, submitting to local Spark."""

import contextlib
import json
import os
import re
import shutil
import signal
import sqlite3
import subprocess
from datetime import timedelta
from pathlib import Path

import pandas as pd
import pytest

import logs
from standalone import free_port, wait_for

ROOT = Path(__file__).parents[2]
BIN, BIN_2 = ROOT / ".venv-airflow/bin", ROOT / ".venv-airflow-2/bin"
ZONE = "America/Los_Angeles"
LOCAL = {"host": "local[1]"}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder, log = tmp_path_factory.mktemp("airflow"), logs.genre_log(length=56)
    # Four events a day, the last in the evening, from Saturday 28 February 2026. Clocks went forward on 8 March.
    moments = (pd.Timestamp("2026-02-28 05:00") + pd.to_timedelta(log.time * 6, "h")).dt.tz_localize(ZONE)
    log = log.assign(time=[str(int(moment.timestamp())) for moment in moments], local=moments.dt.strftime("%d %H"))
    log.loc[moments.dt.day == 11, "action"] = "renamed"
    logs.written(pd.concat([log, log[:1].assign(time="n/a")]), folder / "log.parquet")
    options = {"environments": 6, "sweeps": 2, "refine": False, "fail_on_drift": True, "time-zone": ZONE}
    (folder / "job.yaml").write_text(json.dumps(options))
    assert airflow(folder, "db", "migrate").returncode == 0
    done = airflow(folder, "dags", "test", "switchingflow_fit", "2026-03-10", KEEP=3)
    assert done.returncode == 0, done.stdout[-5000:]
    (folder / "root/models/as_of=2026-03-16").mkdir()  # a later version, which would fail if it were opened
    return folder


def environment_of(home, connection=LOCAL, **variables):
    variables = {
        "EVENTS": home / "log.parquet",
        "ROOT": home / "root",
        "CONF": home / "job.yaml",
        "RETRIES": 0,
    } | variables
    environment = os.environ | {f"AIRFLOW_VAR_SWITCHINGFLOW_{name}": str(value) for name, value in variables.items()}
    environment |= {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "jobs/airflow"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
    }
    if connection:
        environment["AIRFLOW_CONN_SWITCHINGFLOW_SPARK"] = json.dumps({"conn_type": "spark", **connection})
    return environment


def airflow(home, *arguments, tools=BIN, **options):
    return subprocess.run(
        [tools / "airflow", *arguments],
        env=environment_of(home, **options),
        cwd=home,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@contextlib.contextmanager
def scheduling(home, **variables):
    """A scheduler, and the API server that its tasks report to, on loopback."""
    port, processes = free_port(), []
    environment = environment_of(home, **variables) | {
        "AIRFLOW__API__BASE_URL": f"http://127.0.0.1:{port}",
        "AIRFLOW__CORE__PARALLELISM": "1",
        "SWITCHINGFLOW_ENGINE": "local",  # this is about the schedule; the other tests' jobs take Spark, and far longer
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


def selected(home, query):
    with contextlib.closing(sqlite3.connect(home / "airflow.db", timeout=60)) as database:
        return database.execute(query).fetchall()


def runs(home, kind):
    return selected(home, f"select state, run_after from dag_run where run_type = '{kind}' order by 2")


def in_airflow(home, program, **options):
    """What a program prints that has the DAG file as `dags`."""
    program = f"import datetime as d, switchingflow_dags as dags\n{program}"
    environment = environment_of(home, **options)
    return subprocess.check_output(
        [BIN / "python", "-c", program], cwd=ROOT / "jobs/airflow", env=environment, text=True
    )


@pytest.fixture(scope="module")
def scheduled(home):
    """Runs a backfill, and the schedule after an outage of months. Gives the day that the schedule has reached."""
    dates = ("--from-date", "2026-03-09T00:00-07:00", "--to-date", "2026-03-11T00:00-07:00")
    for command in (
        ("variables", "set", "switchingflow_last_day", "2026-03-01"),
        ("dags", "unpause", "switchingflow_detect"),
        ("backfill", "create", *dates, "--dag-id", "switchingflow_detect"),
    ):
        done = airflow(home, *command)
        assert done.returncode == 0, done.stdout[-5000:]

    def is_over(kind):
        return runs(home, kind) and all(state in ("success", "failed") for state, _ in runs(home, kind))

    with scheduling(home, CATCH_UP_DAYS=1, RETRIES=1):
        wait_for(lambda: is_over("backfill") and is_over("scheduled"), 900)
    return (pd.Timestamp(runs(home, "scheduled")[0][1], tz="UTC").tz_convert(ZONE) - pd.Timedelta(hours=12)).date()


def test_the_fit_sees_the_days_before_its_version(home):
    assert json.loads((home / "root/models/as_of=2026-03-09/model.json").read_text())["facts"]["events"] == 120 * 4 * 9


def test_a_backfill_scores_each_local_day_whole_and_after_it_has_ended(home, scheduled):
    # The last day's actions are all new: drift fails its task once the day is written, and is not retried.
    assert [(state, due[:13]) for state, due in runs(home, "backfill")] == [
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


def test_missed_days_are_scored_within_a_bound(home, scheduled):
    days = sorted(each.name.removeprefix("day=") for each in (home / "root/results/summary").glob("day=*"))
    assert runs(home, "scheduled")[0][0] == "success"
    assert days[3:5] == [str(scheduled - timedelta(1)), str(scheduled)]
    assert days[-1] in airflow(home, "variables", "get", "switchingflow_last_day").stdout


def test_a_cleared_days_task_finds_the_missed_days_again(home, scheduled):
    [(run_id,)] = selected(home, "select run_id from dag_run where run_type = 'scheduled' order by run_after limit 1")
    done = airflow(home, "tasks", "test", "switchingflow_detect", "days", run_id, CATCH_UP_DAYS=1)
    assert f"2026-03-02 to {scheduled - timedelta(2)} were missed" in done.stdout, done.stdout[-3000:]


def test_a_run_waits_for_the_delay_and_for_the_days_marker(home):
    program = f"""
import pathlib, types, zoneinfo
wait, today = dags.detect_dag.get_task("wait"), d.datetime.now(zoneinfo.ZoneInfo(dags.ZONE)).date()
for back, marked in ((1, True), (3, False), (3, True)):
    start = d.datetime.combine(today - d.timedelta(back), d.time(), zoneinfo.ZoneInfo(dags.ZONE))
    end = start + d.timedelta(1)
    if marked:
        pathlib.Path("{home}", f"done-{{start.date()}}").touch()
    run = types.SimpleNamespace(run_type="scheduled", data_interval_start=start, data_interval_end=end)
    print("ready:", wait.poke({{"params": {{"day": None}}, "dag_run": run}}))
"""
    printed = in_airflow(home, program, DELAY_HOURS=26, READY=home / "done-{day}")
    assert re.findall(r"ready: (\w+)", printed) == ["False", "False", "True"]


@pytest.mark.parametrize("zone", ["America/Santiago", "Africa/Cairo", "America/Havana"])
def test_every_day_of_a_year_has_its_run_where_clocks_change_at_midnight(home, zone):
    program = """
import pendulum, types
from airflow.timetables.base import TimeRestriction
last, days, year = None, [], TimeRestriction(pendulum.datetime(2026, 1, 1, tz=dags.ZONE), None, True)
for _ in range(365):
    last = dags.detect_dag.timetable.next_dagrun_info(last_automated_data_interval=last, restriction=year).data_interval
    assert dags.starts_a_day(last.end, dags.ZONE) and not dags.starts_a_day(last.end, "Europe/Lisbon"), last
    days.append(dags.day({"params": {"day": None}, "dag_run": types.SimpleNamespace(data_interval_start=last.start)}))
print(len(set(days)), days[0], days[-1])
"""
    assert "365 2026-01-01 2026-12-31" in in_airflow(home, program, TIME_ZONE=zone)


def test_in_cluster_mode_spark_submit_gets_the_config_and_the_settings(home, monkeypatch):
    # With no Hadoop configuration, spark-submit stops before it looks for a cluster.
    for name in ("HADOOP_CONF_DIR", "YARN_CONF_DIR"):
        monkeypatch.delenv(name, raising=False)
    (home / "rules.txt").touch()
    variables = {"DRIVER_MEMORY": "1g", "SPARK_CONF": '{"spark.executor.cores": 2}', "IGNORE": home / "rules.txt"}
    yarn = {"host": "yarn", "extra": {"deploy-mode": "cluster"}}
    printed = airflow(home, "dags", "test", "switchingflow_detect", "2026-03-13", connection=yarn, **variables).stdout
    assert "either HADOOP_CONF_DIR or YARN_CONF_DIR must be set" in printed
    assert f"--files {home}/job.yaml,{home}/rules.txt" in printed and "--conf job.yaml" in printed
    assert all(each in printed for each in ("spark.driver.memory=1g", "spark.executor.cores=2", "--ignore rules.txt"))


def test_airflow_2_scores_a_day(home, tmp_path):
    for name in ("log.parquet", "job.yaml"):
        shutil.copy(home / name, tmp_path)
    shutil.copytree(home / "root/models", tmp_path / "root/models")
    for command in (("db", "migrate"), ("dags", "test", "switchingflow_detect", "2026-03-10T12:00Z")):
        done = airflow(tmp_path, *command, tools=BIN_2)
        assert done.returncode == 0, done.stdout[-5000:]
    assert len(pd.read_parquet(tmp_path / "root/results/flags/day=2026-03-09")) == 480


def test_a_schedule_in_another_zone_than_the_configs_fails(home):
    done = airflow(home, "dags", "test", "switchingflow_detect", "2026-03-13", TIME_ZONE="UTC")
    assert done.returncode != 0 and f"switchingflow_time_zone to {ZONE}" in done.stdout


def test_a_missing_connection_fails_instead_of_falling_back_to_yarn(home):
    done = airflow(home, "dags", "test", "switchingflow_detect", "2026-03-12", connection=None)
    assert done.returncode != 0 and "switchingflow_spark" in done.stdout and "--master yarn" not in done.stdout


def test_a_run_with_no_logical_date_takes_the_day_before_it_was_due(home):
    program = (
        "from airflow.models import DagRun;"
        "run = DagRun(run_after=d.datetime(2026, 3, 6, 2, tzinfo=d.UTC), logical_date=None);"
        "context = {'params': {'day': None}, 'dag_run': run}; print(dags.day(context), dags.as_of(context));"
        "print(dags.day(context | {'params': {'day': '2026-01-31'}}))"
    )
    assert "2026-03-04 2026-03-05\n2026-01-31" in in_airflow(home, program)


def test_a_run_that_is_triggered_for_a_date_takes_that_date(home):
    program = """
import types
for moment in ("2026-03-10T00:00Z", "2026-03-10T00:00-07:00", "2026-03-10T12:00-07:00"):
    run = types.SimpleNamespace(run_type="manual", logical_date=d.datetime.fromisoformat(moment))
    context = {"params": {"day": None}, "dag_run": run}
    print("day:", dags.day(context), dags.as_of(context))
"""
    found = re.findall(r"day: 2026-03-(\d+) 2026-03-(\d+)", in_airflow(home, program))
    assert found == [("10", "09"), ("10", "09"), ("09", "09")]


def test_a_job_that_ends_well_and_writes_nothing_fails_its_task(home, tmp_path):
    (tmp_path / "detect.py").write_text("")
    done = airflow(home, "dags", "test", "switchingflow_detect", "2026-03-14", JOBS=tmp_path)
    assert done.returncode != 0 and "has left no new output" in done.stdout
