import os
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
# Subprocesses inherit these. Tests are short, so the JVM's optimising compiler would only take a core from them.
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
# Without that compiler Java's code cache is a fifth of its usual size. Spark fills that, and Java may then fail.
JAVA_OPTIONS = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m -XX:+UseSerialGC -XX:-UsePerfData"
os.environ["JAVA_TOOL_OPTIONS"] = JAVA_OPTIONS
# Airflow and the older Spark are installed without bytecode, and would be compiled again at each of many starts.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = str(TESTS / "support")
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def pytest_addoption(parser):
    parser.addoption("--fit-seed", type=int, default=0, help="the seed of the fits in this process that name none")


def pytest_configure(config):
    """Another kind of processor changes a fit as another seed does, so a statistical test must pass with any."""
    if seed := config.getoption("fit_seed"):
        from switchingflow.options import FitSettings

        check = FitSettings.__post_init__

        def reseeded(settings):
            check(settings)
            object.__setattr__(settings, "seed", settings.seed or seed)

        FitSettings.__post_init__ = reseeded


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from switchingflow.engines.spark.runtime import session

    folder = tmp_path_factory.mktemp("spark")
    os.environ["PYSPARK_SUBMIT_ARGS"] = f"--driver-memory 2g --conf spark.sql.warehouse.dir={folder} pyspark-shell"
    started = session.start("local[2]")
    del os.environ["PYSPARK_SUBMIT_ARGS"]
    yield started
    started.stop()


def runner(capsys, engine):
    from switchingflow.cli import main

    def run(*arguments, status=0):
        found = main([*map(str, arguments), "--engine", engine])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.out + printed.err.partition("\n")[2]  # the first line names the engine

    return run


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, on the local engine, and returns what it printed."""
    return runner(capsys, "local")


@pytest.fixture
def spark_cli(spark, capsys):
    """The same on the shared Spark session."""
    return runner(capsys, "spark")


@pytest.fixture
def delta_table(tmp_path):
    """The rows of `reading.LOG`, after commits that overwrote, added and deleted others."""
    from deltalake import DeltaTable, write_deltalake

    from reading import LOG

    folder, rows = tmp_path / "my table", LOG.assign(part=["a b", "c:d", None, "e+f%", "a b"])
    write_deltalake(folder, rows.assign(user="overwritten"), partition_by="part")
    write_deltalake(folder, rows[:4], mode="overwrite")
    write_deltalake(folder, rows[1:3].assign(user="deleted"), mode="append")
    write_deltalake(folder, rows[4:].assign(added=1), mode="append", schema_mode="merge")
    DeltaTable(folder).delete("user = 'deleted'")
    return folder
