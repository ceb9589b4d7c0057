"""A weekly fit that publishes a model version, and a daily detect that writes one partition of the flags table.

Configured by Airflow Variables; see docs/airflow.md. Nothing here imports switchingflow.
"""

import glob
import itertools
import json
import re
import subprocess
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import yaml
from airflow import __version__ as airflow_version
from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.timetables.interval import CronDataIntervalTimetable

if airflow_version.startswith("2."):
    from airflow import DAG
    from airflow.io.path import ObjectStoragePath
    from airflow.models import BaseOperator, Param, Variable
    from airflow.sensors.base import BaseSensorOperator
else:
    from airflow.sdk import DAG, BaseOperator, BaseSensorOperator, ObjectStoragePath, Param, Variable
try:
    from airflow.sdk import BaseHook
except ImportError:  # before Airflow 3.1
    from airflow.hooks.base import BaseHook
try:
    from airflow.sdk.exceptions import AirflowFailException
except ImportError:  # before Airflow 3.2
    from airflow.exceptions import AirflowFailException

CONNECTION = "switchingflow_spark"
# The Variables that stand for Spark settings.
SPARK_SETTINGS = {
    "archives": "spark.archives",
    "packages": "spark.jars.packages",
    "driver_memory": "spark.driver.memory",
    "executor_memory": "spark.executor.memory",
}
# How the provider reports the exit status of --fail-on-drift.
DRIFT = "Error code is: 3."
ONE_DAY = timedelta(days=1)
# How long a fit waits for the last day's alerts. After that it goes ahead, and warns that it has not seen them.
WAIT_FOR_ALERTS = timedelta(hours=6)
N_REMEMBERED = 30  # runs that took up missed days


def _variable(name: str, default: Any = None) -> Any:
    found = Variable.get(f"switchingflow_{name}", None)
    return default if found in (None, "") else found


def _required(name: str) -> str:
    if (found := _variable(name)) is None:
        raise AirflowFailException(f"set the Variable switchingflow_{name}")
    return found


def _configured_zone() -> str | None:
    """The config file's; None where that file is not, or is not set."""
    try:
        options = yaml.safe_load(Path(_variable("conf", "")).read_bytes()) or {}
        return {str(key).replace("-", "_"): value for key, value in options.items()}.get("time_zone") or "UTC"
    except (OSError, yaml.YAMLError, AttributeError):
        return None


# A day must have ended, in the zone that its rows are picked by, before it is scored.
ZONE = _variable("time_zone") or _configured_zone() or "UTC"
DELAY = timedelta(hours=float(_variable("delay_hours", 0)))


def _chosen_day(context: Any, boundary: str, days_before_run: int) -> date:
    """The `day` parameter, else a boundary of the data interval, else counted back from when the run was due.

    Manual and asset-triggered runs may have no interval. `run_after` is the same on every retry, unlike the clock.
    """
    if context["params"]["day"]:
        return date.fromisoformat(context["params"]["day"])
    run = context["dag_run"]
    moment = getattr(run, boundary)
    return (moment or run.run_after).astimezone(ZoneInfo(ZONE)).date() - timedelta(0 if moment else days_before_run)


def _triggered_for(context: Any) -> tuple[date, bool] | None:
    """A manual run's logical date, and whether that names a whole day.

    Its data interval will not do: Airflow infers one that has ended by that date, or in 3.3 by the time of the trigger.
    """
    run = context["dag_run"]
    if context["params"]["day"] or getattr(run, "run_type", None) != "manual" or not run.logical_date:
        return None
    for zone in (ZONE, "UTC"):  # a date without an offset comes as midnight in UTC
        if starts_a_day(run.logical_date, zone):
            return run.logical_date.astimezone(ZoneInfo(zone)).date(), True
    return run.logical_date.astimezone(ZoneInfo(ZONE)).date(), False


def as_of(context: Any) -> date:
    """The first day that a fit does not see."""
    if triggered := _triggered_for(context):
        return triggered[0] - triggered[0].weekday() * ONE_DAY
    return _chosen_day(context, "data_interval_end", 0)


def day(context: Any) -> date:
    if triggered := _triggered_for(context):
        named, is_whole = triggered
        return min(named if is_whole else named - ONE_DAY, datetime.now(ZoneInfo(ZONE)).date() - ONE_DAY)
    return _chosen_day(context, "data_interval_start", 1)


def starts_a_day(moment: datetime, zone: str) -> bool:
    """Where clocks go forward at midnight, one day a year starts at 01:00."""
    now, before = (datetime.fromtimestamp(moment.timestamp() - back, ZoneInfo(zone)) for back in (0, 1))
    return now.time() == time() or now.date() != before.date()


def _exists(path: str) -> bool:
    if path.startswith(("hdfs:", "viewfs:")):
        return subprocess.run(["hdfs", "dfs", "-test", "-e", path]).returncode == 0
    return ObjectStoragePath(path).exists() if "://" in path else bool(glob.glob(path))


def _listing(folder: str) -> list[str] | None:
    """The names in a folder of ROOT; None if this worker cannot look there."""
    root = _required("root")
    if "://" not in root and Path(root.removeprefix("file:")).is_dir():
        return sorted(each.name for each in Path(root.removeprefix("file:"), folder).glob("*"))
    try:
        if "://" not in root or root.startswith(("hdfs:", "viewfs:")):
            done = subprocess.run(["hdfs", "dfs", "-ls", "-C", f"{root}/{folder}"], capture_output=True, text=True)
            names = sorted(line.rpartition("/")[2] for line in done.stdout.splitlines())
            return names if not done.returncode or "No such file" in done.stderr else None
        path = ObjectStoragePath(re.sub("^s3a:", "s3:", f"{root}/{folder}"))
        path.fs.invalidate_cache()
        return sorted(each.name for each in path.iterdir()) if path.exists() else []
    except Exception:  # each store's provider has errors of its own, and may not be installed
        return None


def _awaits_alerts(last: date) -> bool:
    """Whether the daily job has been running, and has yet to finish this day."""
    days = _listing("results/summary") or []
    is_running = any(f"day={last - back * ONE_DAY}" in days for back in range(8))
    return is_running and "summary.json" not in (_listing(f"results/summary/day={last}") or [])


class Wait(BaseSensorOperator):
    """For the run's last day to be over, late rows included, and to be marked as complete.

    A fit also waits for that day's alerts, whose events it must not learn.
    """

    def __init__(self, **options: Any) -> None:
        timeout = DELAY + timedelta(hours=float(_variable("wait_hours", 12)))
        super().__init__(**{"mode": "reschedule", "poke_interval": 300, "timeout": timeout.total_seconds()} | options)

    def poke(self, context: Any) -> bool:
        zone, run = _configured_zone() or ZONE, context["dag_run"]
        # The scheduler may not have seen the file that this worker sees.
        if zone != ZONE or (run.run_type == "scheduled" and not starts_a_day(run.data_interval_end, zone)):
            raise AirflowFailException(
                f"the config's days are those of {zone}, and the schedule's are not; set the Variable "
                f"switchingflow_time_zone to {zone}"
            )
        last = day(context) if self.dag_id.endswith("detect") else as_of(context) - ONE_DAY
        due = datetime.combine(last + ONE_DAY, time(), ZoneInfo(zone)).astimezone(UTC) + DELAY
        marker = _variable("ready", "").format(day=last)
        self.log.info("waiting for %s", f"{due} and {marker}" if marker else due)
        is_late_enough = run.run_type != "scheduled" or datetime.now(UTC) >= due
        if not (is_late_enough and (not marker or _exists(marker))):
            return False
        patience = min(WAIT_FOR_ALERTS, (timedelta(seconds=self.timeout) - DELAY) / 2)
        if self.dag_id.endswith("fit") and datetime.now(UTC) < max(due, run.start_date or due) + patience:
            self.log.info("waiting for the results of %s, if the days before it have some", last)
            return run.run_type != "scheduled" or not _awaits_alerts(last)
        return True


class Days(BaseOperator):
    """The run's own day, after those that no scheduled run has reached. Airflow's catch-up has no bound."""

    def execute(self, context: Any) -> list[str]:
        own = day(context)
        if context["dag_run"].run_type != "scheduled":
            return [str(own)]
        # A task that is cleared or retried finds the schedule moved on, so where it stood is noted first.
        latest, gaps = (
            date.fromisoformat(_variable("last_day", str(own - ONE_DAY))),
            json.loads(_variable("gaps", "{}")),
        )
        reached = date.fromisoformat(gaps.get(str(own), str(latest)))
        if reached < own - ONE_DAY:
            gaps = sorted((gaps | {str(own): str(reached)}).items())[-N_REMEMBERED:]
            Variable.set("switchingflow_gaps", json.dumps(dict(gaps)))
        n_missed, most = max((own - reached).days - 1, 0), int(_variable("catch_up_days", 7))
        if n_missed > most:
            self.log.warning("%s to %s were missed; backfill them", reached + ONE_DAY, own - (most + 1) * ONE_DAY)
        Variable.set("switchingflow_last_day", str(max(own, latest)))
        return [str(own - back * ONE_DAY) for back in range(min(n_missed, most), -1, -1)]


def _rows(last: Any, n_days: int | None, variable: str) -> str:
    """SQL for the rows of the `n_days` before `last`, or else of that day itself."""
    of_row = _variable("day_sql", "__sf_day")
    days = f"{of_row} >= date_sub(date'{last}', {n_days}) and {of_row} < date'{last}'"
    days = f"{of_row} = date'{last}'" if n_days is None else days
    return f"{days} and ({_variable(variable, 'true')})"


def _optional(name: str) -> list[str]:
    return [f"--{name}", str(found)] if (found := _variable(name)) else []


class Job(SparkSubmitOperator):
    """The file of jobs/ that is named as the task is. Variables are read when it runs."""

    def __init__(self, *, day: str | None = None, **options: Any) -> None:
        super().__init__(**{"conn_id": CONNECTION, "name": f"switchingflow-{options['task_id']}"} | options)
        self.day = day

    def _arguments(self, context: Any) -> list[str]:
        root = _required("root")
        if self.task_id == "detect":
            return [
                *("--input", _required("events"), "--registry", f"{root}/models", "--as-of", str(self.day)),
                *("--input-where", _rows(self.day, None, "input_where")),
                *("--context-where", _rows(self.day, int(_variable("context_days", 14)), "input_where")),
                *("--output", f"{root}/results", "--partition", f"day={self.day}", "--overwrite"),
                *_optional("ignore"),
                *_optional("verdicts"),
            ]
        version = str(as_of(context))
        candidate = ["--model-dir", f"{root}/candidates/{version}"]
        if self.task_id == "fit":
            rows = _rows(version, int(_variable("train_days", 365)), "train_where")
            return [
                *candidate,
                "--input",
                _required("events"),
                "--train-where",
                rows,
                "--overwrite",
                *("--results", f"{root}/results"),
                *_optional("verdicts"),
            ]
        if self.task_id == "calibrate":
            return [*candidate, *_optional("verdicts")]
        return [*candidate, "--registry", f"{root}/models", "--as-of", version, "--overwrite", *_optional("keep")]

    def _written(self, context: Any) -> list[str] | None:
        """The files of the table that `fit` or `detect` writes, if its output is whole. Every job names them anew."""
        if self.task_id == "detect":
            mark, folder, table = "summary.json", f"results/summary/day={self.day}", f"results/flags/day={self.day}"
        else:
            mark, folder, table = "model.json", f"candidates/{as_of(context)}", f"candidates/{as_of(context)}/history"
        names = _listing(folder)
        return None if names is None else _listing(table) if mark in names else []

    def _has_done_its_work(self, context: Any, before: list[str] | None) -> bool | None:
        if self.task_id in ("fit", "detect"):
            return None if (now := self._written(context)) is None else bool(now) and now != before
        candidate, version = (_listing(f"{each}{as_of(context)}") for each in ("candidates/", "models/as_of="))
        if candidate is None or version is None:
            return None
        is_published = "model.json" in version and "model.json" not in candidate
        return is_published or (self.task_id == "calibrate" and "calibration" in candidate)

    def execute(self, context: Any) -> None:
        extras = BaseHook.get_connection(CONNECTION).extra_dejson  # without one, the operator would submit to YARN
        settings = {key: found for name, key in SPARK_SETTINGS.items() if (found := _variable(name))}
        self.conf = (self.conf or {}) | settings | json.loads(_variable("spark_conf", "{}"))
        self.application = f"{_variable('jobs', Path(__file__).resolve().parents[1])}/{self.task_id}.py"
        arguments = ["--conf", _required("conf"), *self._arguments(context)]
        if "cluster" in (extras.get("deploy-mode"), self.conf.get("spark.submit.deployMode")):
            # The driver runs elsewhere, and finds the files that are sent along in its working folder.
            files = (
                path for flag, path in itertools.pairwise(arguments) if flag in ("--conf", "--ignore", "--verdicts")
            )
            sent = {path: Path(path).name for path in files if Path(path).is_file()}
            self.files, arguments = ",".join(sent) or None, [sent.get(each, each) for each in arguments]
        self.application_args = arguments
        # Every job may be repeated, so a retry submits it anew. Reconnecting needs YARN's REST API.
        self.durable = False
        before = self._written(context) if self.task_id in ("fit", "detect") else None
        try:
            super().execute(context)
        except Exception as error:
            if DRIFT in str(error):  # the day is written, and a retry would find the same
                raise AirflowFailException(f"{self.day} has drifted from the model; see its summary") from None
            raise
        # In Kubernetes cluster mode, spark-submit may end with status 0 after a job that failed.
        if (is_done := self._has_done_its_work(context, before)) is False:
            raise RuntimeError(
                f"spark-submit ended well, but {self.task_id} has left no new output in {_required('root')}"
            )
        if is_done is None:
            doubt = f"this worker cannot list {_required('root')}, so it cannot check the job's output"
            if str(BaseHook.get_connection(CONNECTION).host).startswith("k8s"):
                raise AirflowFailException(f"{doubt}; install that store's provider, and give it a connection")
            self.log.warning(doubt)


def _dag(name: str, cron: str, **options: Any) -> DAG:
    return DAG(
        f"switchingflow_{name}",
        # In Airflow 3 a plain cron string has an empty data interval.
        schedule=CronDataIntervalTimetable(cron, timezone=ZONE),
        start_date=datetime(2020, 1, 1, tzinfo=UTC),
        catchup=False,
        default_args={"retries": int(_variable("retries", 2)), "retry_delay": timedelta(minutes=10)},
        params={"day": Param(None, type=["null", "string"], format="date", description="overrides the run's own date")},
        **options,
    )


with _dag("fit", "0 0 * * 1", max_active_runs=1) as fit_dag:
    Wait(task_id="wait") >> Job(task_id="fit") >> Job(task_id="calibrate") >> Job(task_id="publish")

with _dag("detect", "0 0 * * *", max_active_runs=1) as detect_dag:
    days = Days(task_id="days")
    Wait(task_id="wait") >> days
    # One day at a time, since each day's alerts follow on from the day before.
    Job.partial(task_id="detect", max_active_tis_per_dag=1, map_index_template="{{ task.day }}").expand(day=days.output)
