import os
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
# Subprocesses inherit these. Tests are short, so the JVM's optimising compiler would only take a core from them.
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["JAVA_TOOL_OPTIONS"] = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData"
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = str(TESTS / "support")
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from switchingflow.spark.runtime import session

    folder = tmp_path_factory.mktemp("spark")
    os.environ["PYSPARK_SUBMIT_ARGS"] = f"--driver-memory 2g --conf spark.sql.warehouse.dir={folder} pyspark-shell"
    started = session.start("local[2]")
    del os.environ["PYSPARK_SUBMIT_ARGS"]
    yield started
    started.stop()


@pytest.fixture
def cli(spark, capsys):
    """Runs a command in this process, on the shared session, and returns what it printed."""
    from switchingflow.cli import main

    def run(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.out + printed.err

    return run
