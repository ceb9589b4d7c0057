"""A real Spark Connect server. Its clients are other processes, since PySpark is either one or classic throughout."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import logs
from outputs import assert_same_output
from standalone import connect_server
from switchingflow import UserError
from switchingflow.cli import main
from switchingflow.engines.spark.runtime import connect

ROOT = Path(__file__).parents[2]
VIEW = """
import sys
from pyspark.sql import SparkSession
spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()
spark.read.parquet(sys.argv[2]).write.saveAsTable("listens")
"""
SLOW_CLIENT = """
import sys, time
from pyspark.sql import SparkSession
from switchingflow.engines.frames import as_table
from switchingflow.engines.spark.connect.engine import ConnectEngine
from switchingflow.options import Settings
spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()
spark.range(3).createTempView("kept")
engine = ConnectEngine(spark)
events = engine.events_of(as_table(spark.sql("select 1 user, 1 action")), Settings())
with engine.packed(events, 1, Settings(), None):
    time.sleep(20)
    assert spark.table("kept").columns == ["id"]
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with connect_server(tmp_path_factory.mktemp("connect")) as address:
        yield address


def run(*command, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK_", "PYTEST_"))}
    done = subprocess.run(list(map(str, command)), cwd=ROOT, env=inherited | variables, capture_output=True, text=True)
    assert done.returncode == 0, (done.stdout + done.stderr)[-8000:]
    return done.stdout + done.stderr


def test_everything_with_only_the_client_installed(server):
    python, tests = ROOT / ".venv-connect/bin/python", "tests/support/connect_client.py"
    assert "skipped" not in run(python, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests, SPARK_REMOTE=server)


def test_a_command_opens_its_own_session_and_records_no_part_of_the_address(server, cli, tmp_path):
    source = logs.written(logs.genre_log(), tmp_path / "log.parquet")
    run(sys.executable, "-c", VIEW, server, source)
    cli("run", "--input", source, *logs.QUICK, "--output", tmp_path / "local")
    job = ("run", "--input", "listens", *logs.QUICK, "--output", tmp_path / "remote")
    printed = run("switchingflow", *job, "--remote", f"{server}/;x-key=private")
    assert_same_output(tmp_path / "local", tmp_path / "remote")
    assert "since --remote" in printed and "private" not in printed + json.dumps(logs.summary_in(tmp_path / "remote"))


def test_a_session_outlasts_a_fit_that_is_longer_than_its_timeout(tmp_path):
    manager = "spark.connect.session.manager"
    with connect_server(
        tmp_path, {f"{manager}.defaultSessionTimeout": "15s", f"{manager}.maintenanceInterval": "1s"}
    ) as url:
        run(sys.executable, "-c", SLOW_CLIENT, url)


def test_a_server_that_does_not_answer_is_named_without_its_token(monkeypatch):
    monkeypatch.setattr(connect, "ANSWER_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(UserError, match=f"answered at {place} in"):
            connect.start(f"sc://{place}/;x-key=private", "UTC")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--master sc://127.0.0.1", "as --remote"),
        ("--remote yarn", "use --master"),
        ("--remote sc://127.0.0.1 --master local", "cannot go with"),
        ("--remote sc://127.0.0.1 --engine local", "cannot go with"),
    ],
)
def test_options_that_contradict_each_other_are_refused(capsys, options, said):
    assert main(["run", "--input", "a.b", "--output", "out", *options.split()]) == 2
    assert said in capsys.readouterr().err
