"""Three weeks of the two DAGs through real Airflow. It submits 30 jobs, so only `make test-weeks` runs it."""

import json
import os
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import logs
from switchingflow import Results

ROOT = Path(__file__).parents[2]
BIN = ROOT / ".venv-airflow/bin"
MONDAY, INTRUDER, MOVED = "2026-03-30", "u0005", "u0010"
SCHEDULE = f"""
import datetime as d, json, pathlib, sys
import switchingflow_dags as dags

home = pathlib.Path(sys.argv[1])
for number in range(21):
    start = d.datetime.fromisoformat("{MONDAY}T00:00Z") + d.timedelta(number)
    if number == 10:  # someone answers that one user has changed jobs
        alerts = [json.loads(line) for file in home.glob("root/results/new_alerts/*/*.jsonl") for line in file.open()]
        fine = next(each["id"] for each in alerts if each["user"] == "{MOVED}")
        (home / "verdicts.csv").write_text(f"id,label\\n{{fine}},fine\\n")
    fit = [(dags.fit_dag, start + d.timedelta(minutes=1))] * (number % 7 == 0)
    for dag, moment in [*fit, (dags.detect_dag, start)]:
        assert dag.test(logical_date=moment).state == "success", (dag.dag_id, moment)
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Of 200 users. Among under 100, one whose change was called fine would fill all of alpha 0.01."""
    tmp_path = tmp_path_factory.mktemp("weeks")
    log = logs.taken_over(logs.taken_over(logs.office_log(200, 50), INTRUDER, "2026-04-01"), MOVED, "2026-04-02")
    logs.written(log, tmp_path / "log.parquet")
    (tmp_path / "job.yaml").write_text(json.dumps({"environments": 6, "sweeps": 4, "alpha": 0.01}))
    (tmp_path / "verdicts.csv").write_text("id,label\n")
    variables = {"EVENTS": "log.parquet", "ROOT": "root", "CONF": "job.yaml", "VERDICTS": "verdicts.csv"}
    environment = os.environ | {
        f"AIRFLOW_VAR_SWITCHINGFLOW_{name}": str(tmp_path / own) for name, own in variables.items()
    }
    environment |= {
        "AIRFLOW_VAR_SWITCHINGFLOW_RETRIES": "0",
        "AIRFLOW_HOME": str(tmp_path),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "jobs/airflow"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_SWITCHINGFLOW_SPARK": json.dumps({"conn_type": "spark", "host": "local[1]"}),
        "SWITCHINGFLOW_ENGINE": "local",  # this is about the schedule, and Spark would take an hour
    }
    for command in (["airflow", "db", "migrate"], ["python", "-c", SCHEDULE, tmp_path]):
        with (tmp_path / "airflow.log").open("w") as printed:
            options = {"env": environment, "cwd": ROOT / "jobs/airflow", "stdout": printed, "stderr": printed}
            status = subprocess.run([BIN / command[0], *command[1:]], **options).returncode
        assert status == 0, (tmp_path / "airflow.log").read_text()[-5000:]
    return Results(tmp_path / "root/results", tables="pandas")


def flagged_by_week(results, user):
    foreign = results.flags.query("is_foreign and user == @user")
    return foreign.groupby((foreign.time - pd.Timestamp(MONDAY)).dt.days // 7).is_outlier.mean()


def test_an_intruder_is_one_alert_that_outlasts_two_fits_and_a_fine_one_stays_closed(results):
    health, alerts = results.health, results.alerts
    assert len(health) == 21 and health.model_version.nunique() == 3 and not (health.missing | health.stale).any()
    own, moved = (alerts[alerts.user == user] for user in (INTRUDER, MOVED))
    assert own.id.nunique() == 1 and own.state.iloc[-1] == "continuing" and own.day.iloc[-1] == "2026-04-19"
    assert moved[["state", "verdict", "day"]].iloc[-1].tolist() == ["closed", "fine", "2026-04-09"]
    assert (alerts.state == "new").sum() - 2 <= 0.5 * 21
    by_week = flagged_by_week(results, INTRUDER)
    assert by_week.min() >= 0.7 * by_week[0] > 0


def test_the_last_fit_leaves_out_the_intruder_and_not_the_user_who_moved(results):
    left_out = {each["user"] for each in results.partition("day=2026-04-19").summary["model"]["left_out_alerts"]}
    assert left_out & {INTRUDER, MOVED} == {INTRUDER}


@pytest.mark.xfail(strict=True, reason="the new role is a quarter of the user's history, and no other user has two")
def test_one_fit_halves_the_flags_of_the_user_who_moved(results):
    by_week = flagged_by_week(results, MOVED)
    assert by_week[2] < 0.5 * by_week[0]
