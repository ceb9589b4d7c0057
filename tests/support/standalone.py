"""A real Spark standalone cluster on loopback: a master and two workers of one core each. Also a Connect server."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pyspark

SPARK_HOME = Path(pyspark.__file__).parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def connect_server(folder, more=None):
    """Yields its address. It has none of the tuning that switchingflow gives a session of its own."""
    port = free_port()
    settings = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": 2,
        "spark.sql.session.timeZone": "UTC",
    } | (more or {})
    command = [SPARK_HOME / "bin/spark-submit", "--master", "local[2]"]
    command += [part for name, value in settings.items() for part in ("--conf", f"{name}={value}")]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    environment = os.environ | {"SPARK_HOME": str(SPARK_HOME), "PYSPARK_PYTHON": sys.executable}
    with (folder / "server.log").open("w") as log:
        server = subprocess.Popen(command, env=environment, cwd=folder, stdout=log, stderr=log, start_new_session=True)
    try:
        wait_for(lambda: server.poll() is not None or listens(port))
        assert server.poll() is None, (folder / "server.log").read_text()[-3000:]
        yield f"sc://127.0.0.1:{port}"
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


class Cluster:
    def __init__(self, url, workers):
        self.url, self.workers = url, workers


@contextlib.contextmanager
def standalone_cluster(folder, worker_prefix=(), hosts=("127.0.0.1", "127.0.0.1")):
    """`worker_prefix` is a command under which the workers run, and `hosts` are their loopback addresses."""
    port, processes = free_port(), []
    url = f"spark://127.0.0.1:{port}"
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYSPARK_PYTHON")}
    environment |= {
        "SPARK_HOME": str(SPARK_HOME),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    }

    def start(name, role, *arguments, prefix=(), host="127.0.0.1"):
        command = [
            *prefix,
            SPARK_HOME / "bin/spark-class",
            f"org.apache.spark.deploy.{role}",
            "--host",
            host,
            "--webui-port",
            "0",
            *arguments,
        ]
        with (folder / f"{name}.log").open("w") as log:
            processes.append(
                subprocess.Popen(command, env=environment, cwd=folder, stdout=log, stderr=log, start_new_session=True)
            )

    try:
        start("master", "master.Master", "--port", str(port))
        for name, host in zip(("one", "two"), hosts):
            start(
                name,
                "worker.Worker",
                "--cores",
                "1",
                "--memory",
                "3g",
                "--work-dir",
                folder / name,
                url,
                prefix=worker_prefix,
                host=host,
            )
        wait_for(lambda: (folder / "master.log").read_text().count("Registering worker") >= 2)
        yield Cluster(url, processes[1:])
    finally:
        for process in processes:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
