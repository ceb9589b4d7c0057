"""The commands of docs/deployment.md on YARN. The workers have only what `make dist` builds and a job ships."""

import json
import os
import shlex
import subprocess
import sys

import pytest

import daily
import logs
from daily import DAYS, JOBS, assert_same_tables, copy
from servers import jars
from standalone import SPARK_HOME, wait_for
from switchingflow.io.files.locations import LocalLocation

ROOT = JOBS.parent
ARCHIVE = "hdfs:///apps/switchingflow/environment.tar.gz#environment"
PYTHON = "./environment/bin/python"


@pytest.fixture(scope="module")
def gateway(servers, at, local, tmp_path_factory):
    """The environment of the machine that submits. Its spark-defaults.conf is what a cluster's would be."""
    servers.start_yarn()
    folder = tmp_path_factory.mktemp("gateway")
    # Hadoop's own `hdfs dfs`, which its jars have no script for.
    (hdfs := folder / "hdfs").write_text(f'#!/bin/sh\nshift\nexec {shlex.join(servers.java("fs.FsShell"))} "$@"\n')
    hdfs.chmod(0o755)
    subprocess.run([hdfs, "dfs", "-mkdir", "-p", "/apps/switchingflow"], check=True)
    subprocess.run([hdfs, "dfs", "-put", "-f", ROOT / "dist/environment.tar.gz", "/apps/switchingflow/"], check=True)
    for root in ("hdfs:///shop", "s3a://lake/shop"):
        copy(LocalLocation(local / "log"), at(root) / "log")
    settings = {
        "spark.yarn.jars": f"local:{SPARK_HOME}/jars/*",
        "spark.driver.extraClassPath": jars("s3"),
        "spark.executor.extraClassPath": jars("s3"),
        "spark.executorEnv.NUMBA_CACHE_DIR": folder / "kernels",
        "spark.yarn.appMasterEnv.NUMBA_CACHE_DIR": folder / "kernels",
        "spark.executor.instances": 1,
        "spark.sql.shuffle.partitions": 2,
        "spark.ui.enabled": "false",
        "spark.yarn.maxAppAttempts": 1,
        "spark.yarn.am.waitTime": "600s",
        "spark.yarn.scheduler.heartbeat.interval-ms": 500,
        "spark.yarn.submit.file.replication": 1,
    }
    (folder / "spark-defaults.conf").write_text("\n".join(f"{name} {value}" for name, value in settings.items()))
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "PYSPARK_"))}
    return inherited | {"SPARK_CONF_DIR": str(folder), "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}


def printed_by(servers, file):
    """By spark-submit and the containers, for a test that fails."""
    files = [*sorted((servers.folder / "containers").rglob("std*"))[-4:], file]
    return "\n".join(f"--- {each}\n{each.read_text(errors='replace')[-3000:]}" for each in files)


def test_client_mode_on_hdfs_survives_a_lost_container(servers, gateway, at, local, tmp_path):
    pythons = {"PYSPARK_DRIVER_PYTHON": sys.executable, "PYSPARK_PYTHON": PYTHON}
    command = ["spark-submit", "--master", "yarn", "--archives", ARCHIVE, JOBS / "run.py"]
    command += [*daily.run("/shop")[1:], "--conf", local / "job.yaml", "--verbose"]
    with (log := tmp_path / "printed").open("w") as printed:
        job = subprocess.Popen(command, env=gateway | pythons, cwd=tmp_path, stdout=printed, stderr=printed)
    try:
        wait_for(lambda: job.poll() is not None or "held-out fit, sweep 2" in log.read_text(), 900)
        for process in servers.executors():
            process.kill()
        assert job.wait(900) == 0 and "Lost executor" in log.read_text(), printed_by(servers, log)
    finally:
        job.kill()
    copy(at("hdfs:///shop/run"), LocalLocation(tmp_path / "run"))
    assert_same_tables(local / "run", tmp_path / "run")


def test_cluster_mode_on_s3_with_a_config_file_rules_and_verdicts(servers, gateway, at, local, tmp_path):
    command = ["spark-submit", "--master", "yarn", "--deploy-mode", "cluster", "--archives", ARCHIVE]
    command += ["--conf", f"spark.pyspark.python={PYTHON}", "--files", "job.yaml,rules.yaml,verdicts.csv"]
    command += [JOBS / "run.py", *daily.run("s3a://lake/shop")[1:]]
    command += ["--conf", "job.yaml", "--ignore", "rules.yaml", "--verdicts", "verdicts.csv"]
    with (log := tmp_path / "printed").open("w") as printed:
        done = subprocess.run(command, env=gateway, cwd=local, stdout=printed, stderr=printed, timeout=900)
    assert done.returncode == 0, printed_by(servers, log)
    copy(at("s3a://lake/shop/run"), LocalLocation(tmp_path / "run"))
    assert_same_tables(local / "answered", tmp_path / "run")
    ours, theirs = (logs.summary_in(each) for each in (local / "answered", tmp_path / "run"))
    assert ours["verdicts"] == theirs["verdicts"] and ours["verdicts"]["unmatched"] == 0
    assert ours["ignored"] == theirs["ignored"]


def test_the_dag_submits_a_day_in_cluster_mode_and_a_failed_job_fails_its_task(servers, gateway, at, local, tmp_path):
    variables = {
        "EVENTS": "hdfs:///shop/log",
        "ROOT": "hdfs:///shop",
        "CONF": local / "job.yaml",
        "DAY_SQL": "day",
        "CONTEXT_DAYS": 2,
        "RETRIES": 0,
        "ARCHIVES": ARCHIVE,
        "SPARK_CONF": json.dumps({"spark.pyspark.python": PYTHON}),
    }
    connection = {"conn_type": "spark", "host": "yarn", "extra": {"deploy-mode": "cluster"}}
    environment = gateway | {f"AIRFLOW_VAR_SWITCHINGFLOW_{name}": str(value) for name, value in variables.items()}
    environment |= {
        "AIRFLOW_HOME": str(tmp_path),
        "AIRFLOW__CORE__DAGS_FOLDER": str(JOBS / "airflow"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_SWITCHINGFLOW_SPARK": json.dumps(connection),
    }

    def airflow(*arguments):
        with (tmp_path / "printed").open("w") as printed:
            command = [ROOT / ".venv-airflow/bin/airflow", *arguments]
            return subprocess.run(command, env=environment, cwd=tmp_path, stdout=printed, stderr=printed, timeout=900)

    day = ("dags", "test", "switchingflow_detect", "--conf", json.dumps({"day": DAYS[0]}))
    assert airflow("db", "migrate").returncode == 0
    assert airflow(*day).returncode != 0 and "has no model" in printed_by(servers, tmp_path / "printed")
    copy(LocalLocation(local / "models"), at("hdfs:///shop/models"))
    assert airflow(*day).returncode == 0, printed_by(servers, tmp_path / "printed")
    assert "cannot check the job" not in (tmp_path / "printed").read_text()
    copy(at("hdfs:///shop/results"), LocalLocation(tmp_path / "results"))
    assert_same_tables(local / "results", tmp_path / "results", f"day={DAYS[0]}")
