"""A weekly fit that publishes a model version, and a daily detect that writes one partition of the flags table.

Configured by Airflow Variables; see docs/airflow.md. Nothing here imports switchingflow.
"""

from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import yaml
from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, BaseHook, Param, Variable
from airflow.timetables.interval import CronDataIntervalTimetable
from jinja2 import pass_context

CONNECTION = "switchingflow_spark"
JOBS = "{{ var.value.get('switchingflow_jobs', default_jobs) }}"
EVENTS, ROOT, CONF = (f"{{{{ var.value.switchingflow_{name} }}}}" for name in ("events", "root", "conf"))
DAY_OF_ROW = "{{ var.value.get('switchingflow_day_sql', '__sf_day') }}"


def _configured_zone() -> str | None:
    """The config file's; None where that file is not, or is not set."""
    try:
        return (yaml.safe_load(Path(Variable.get("switchingflow_conf", "")).read_bytes()) or {}).get("time_zone", "UTC")
    except (OSError, yaml.YAMLError):
        return None


# A day must have ended, in the zone that its rows are picked by, before it is scored.
ZONE = Variable.get("switchingflow_time_zone", None) or _configured_zone() or "UTC"


def _chosen_day(context: Any, boundary: str, days_before_run: int) -> date:
    """The `day` parameter, else a boundary of the data interval, else counted back from when the run was due.

    Manual and asset-triggered runs may have no interval. `run_after` is the same on every retry, unlike the clock.
    """
    if context["params"]["day"]:
        return date.fromisoformat(context["params"]["day"])
    run = context["dag_run"]
    moment = getattr(run, boundary)
    return (moment or run.run_after).astimezone(ZoneInfo(ZONE)).date() - timedelta(0 if moment else days_before_run)


@pass_context
def as_of(context: Any) -> date:
    """The first day that a fit does not see."""
    return _chosen_day(context, "data_interval_end", 0)


@pass_context
def day(context: Any) -> date:
    return _chosen_day(context, "data_interval_start", 1)


def _check(context: Any) -> None:
    BaseHook.get_connection(CONNECTION)  # raises if it is missing; the operator would submit to YARN instead
    zone, run = _configured_zone() or ZONE, context["dag_run"]
    # The scheduler may not have seen the file that this worker sees.
    is_off = run.run_type == "scheduled" and run.data_interval_end.astimezone(ZoneInfo(zone)).time() != time()
    if zone != ZONE or is_off:
        raise ValueError(
            f"the config's days are those of {zone}, and the schedule's are not; set the Variable "
            f"switchingflow_time_zone to {zone}"
        )


def _submit(job: str, *arguments: str) -> SparkSubmitOperator:
    return SparkSubmitOperator(
        task_id=job,
        name=f"switchingflow-{job}",
        conn_id=CONNECTION,
        application=f"{JOBS}/{job}.py",
        application_args=["--conf", CONF, *arguments],
        pre_execute=_check,
    )


def _dag(name: str, cron: str, **options: Any) -> DAG:
    return DAG(
        f"switchingflow_{name}",
        # In Airflow 3 a plain cron string has an empty data interval.
        schedule=CronDataIntervalTimetable(cron, timezone=ZONE),
        start_date=datetime(2020, 1, 1, tzinfo=UTC),
        catchup=False,
        params={"day": Param(None, type=["null", "string"], format="date", description="overrides the run's own date")},
        user_defined_macros={"as_of": as_of, "day": day, "default_jobs": str(Path(__file__).resolve().parents[1])},
        **options,
    )


def _days(first: str, n_before: str, last: str) -> str:
    """SQL for the rows from `n_before` days before `first` up to, but not including, `last`."""
    return f"{DAY_OF_ROW} >= date_sub(date'{first}', {n_before}) and {DAY_OF_ROW} < date'{last}'"


def _narrowed(condition: str, variable: str) -> str:
    return f"{condition} and ({{{{ var.value.get('switchingflow_{variable}', 'true') }}}})"


with _dag("fit", "0 0 * * 1", max_active_runs=1) as fit_dag:
    VERSION, CANDIDATE = "{{ as_of() }}", ROOT + "/candidates/{{ as_of() }}"
    TRAINING = _days(VERSION, "{{ var.value.get('switchingflow_train_days', 365) | int }}", VERSION)
    (
        _submit(
            "fit",
            "--input",
            EVENTS,
            "--train-where",
            _narrowed(TRAINING, "train_where"),
            "--model-dir",
            CANDIDATE,
            "--overwrite",
        )
        >> _submit("calibrate", "--model-dir", CANDIDATE)
        >> _submit(
            "publish", "--model-dir", CANDIDATE, "--registry", ROOT + "/models", "--as-of", VERSION, "--overwrite"
        )
    )

with _dag("detect", "0 0 * * *") as detect_dag:
    TODAY = "{{ day() }}"
    CONTEXT = _days(TODAY, "{{ var.value.get('switchingflow_context_days', 14) | int }}", TODAY)
    _submit(
        "detect",
        *("--input", EVENTS, "--registry", ROOT + "/models", "--as-of", TODAY),
        *("--input-where", _narrowed(f"{DAY_OF_ROW} = date'{TODAY}'", "input_where")),
        *("--context-where", _narrowed(CONTEXT, "input_where")),
        *("--output", ROOT + "/results", "--partition", f"day={TODAY}", "--overwrite"),
    )
