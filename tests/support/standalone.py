"""A real Spark standalone cluster on loopback: a master and two workers of one core each."""

import contextlib
import os
import signal
import socket
import subprocess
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


class Cluster:
    def __init__(self, url, workers):
        self.url, self.workers = url, workers


@contextlib.contextmanager
def standalone_cluster(folder, worker_prefix=()):
    """`worker_prefix` is a command under which the workers run."""
    port, processes = free_port(), []
    url = f"spark://127.0.0.1:{port}"
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYSPARK_PYTHON")}
    environment |= {
        "SPARK_HOME": str(SPARK_HOME),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    }

    def start(name, role, *arguments, prefix=()):
        command = [
            *prefix,
            SPARK_HOME / "bin/spark-class",
            f"org.apache.spark.deploy.{role}",
            "--host",
            "127.0.0.1",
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
        for name in ("one", "two"):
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
            )
        wait_for(lambda: (folder / "master.log").read_text().count("Registering worker") >= 2)
        yield Cluster(url, processes[1:])
    finally:
        for process in processes:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
