import os

import pytest

import daily
from gate import Gate
from servers import Servers, jars


@pytest.fixture(scope="session")
def servers(tmp_path_factory):
    started = Servers(tmp_path_factory.mktemp("servers"))
    try:
        started.start()
        with pytest.MonkeyPatch.context() as patch:
            for name, value in started.environment.items():
                patch.setenv(name, value)
            yield started
    finally:
        started.stop()


@pytest.fixture(scope="session")
def gate(servers):
    with Gate(servers.s3_gate_port, servers.s3_port) as opened:
        yield opened
        opened.shutdown()


@pytest.fixture(scope="session")
def spark(servers, gate):
    """Its default file system is HDFS, and it has the connectors for S3 and Delta."""
    from switchingflow.engines.spark.runtime import session

    settings = [
        "spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.databricks.delta.snapshotPartitions=1",
        f"spark.driver.extraClassPath={jars('s3')}{os.pathsep}{jars('delta')}",
    ]
    with pytest.MonkeyPatch.context() as patch:
        options = " ".join(f"--conf {each}" for each in settings)
        patch.setenv("PYSPARK_SUBMIT_ARGS", f"--driver-memory 2g {options} pyspark-shell")
        started = session.start("local[2]")
    yield started
    started.stop()


@pytest.fixture(scope="session")
def at(spark):
    """The location of a URL."""
    from switchingflow.engines.spark.runtime.storage import HadoopLocation

    return lambda url: HadoopLocation(spark, str(url))


@pytest.fixture(scope="session")
def local(tmp_path_factory):
    """The log, and what the local engine makes of it."""
    return daily.on_local_engine(tmp_path_factory.mktemp("local"))
