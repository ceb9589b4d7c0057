"""Where PySpark is missing or is a platform's own, and how its workers end."""

import importlib.metadata
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pyspark
import pytest

import switchingflow
from switchingflow.engines.spark.runtime import session


def test_installing_brings_pyspark_only_on_request():
    needs = [each for each in importlib.metadata.requires("switchingflow") if each.startswith("pyspark")]
    assert needs and all("extra ==" in each for each in needs)


@pytest.mark.parametrize("has_home", [False, True])
def test_without_pyspark_that_of_spark_home_is_taken(tmp_path, has_home):
    installed = Path(pyspark.__file__).parent
    (tmp_path / "python").mkdir()
    (tmp_path / "python/pyspark").symlink_to(installed)
    (tmp_path / "python/lib").symlink_to(installed / "python/lib")
    program = (
        "from switchingflow.engines.spark.runtime.discovery import *; require_pyspark(); print(sys.modules['py4j'])"
    )
    environment = {"PYTHONPATH": str(Path(switchingflow.__file__).parents[1])}
    environment |= {"SPARK_HOME": str(tmp_path)} if has_home else {}
    done = subprocess.run([sys.executable, "-S", "-c", program], env=environment, capture_output=True, text=True)
    assert str(tmp_path) in done.stdout if has_home else "switchingflow[spark]" in done.stderr


@pytest.mark.parametrize(("module", "is_quiet"), [("pyspark.daemon", False), (session.DAEMON, True)])
def test_an_idle_worker_ends_quietly_when_spark_closes_its_socket(module, is_quiet):
    """Spark does that as it stops, just before it ends the daemon. PySpark's own worker shows what must not happen."""
    with tempfile.TemporaryDirectory() as folder:  # the path of a socket must be short
        variables = {"PYTHON_UNIX_DOMAIN_ENABLED": "true", "PYTHON_WORKER_FACTORY_SOCK_DIR": folder}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        daemon = subprocess.Popen([sys.executable, "-m", module], env=os.environ | variables, **pipes)
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(daemon.stdout.read(int.from_bytes(daemon.stdout.read(4))))
            worker = psutil.Process(int.from_bytes(connection.recv(4)))
        worker.wait(60)
        assert (b"BrokenPipeError" not in daemon.communicate()[1]) == is_quiet
