"""A Spark Connect session: opening one, and doing without what it lacks or its server may refuse."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyspark
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import switchingflow
from switchingflow.errors import UserError, first_cause

ANSWER_SECONDS = 20  # for a server to take the connection; PySpark itself would go on trying for ten minutes
PING_SECONDS = 3.0
INSTALL = "pip install 'switchingflow[connect]' in place of pyspark"


def is_connect(given: SparkSession | DataFrame) -> bool:
    return any(each.__module__.startswith("pyspark.sql.connect") for each in type(given).__mro__)


def check_client() -> None:
    if pyspark.__version__.startswith("3."):
        raise UserError(f"Spark Connect needs PySpark 4 or newer, and this is {pyspark.__version__}; {INSTALL}")


def _check_answers(url: str) -> None:
    """No message repeats the URL, which may hold a token."""
    try:
        import grpc
        from pyspark.sql.connect.client import DefaultChannelBuilder
    except ImportError as error:
        raise UserError(f"Spark Connect lacks a library: {first_cause(error)}; {INSTALL}") from None
    try:
        address = DefaultChannelBuilder(url)
    except (PySparkException, ValueError):
        raise UserError("the address of Spark Connect must be like sc://HOST:15002/;NAME=VALUE") from None
    with address.toChannel() as channel:
        try:
            grpc.channel_ready_future(channel).result(ANSWER_SECONDS)
        except grpc.FutureTimeoutError:
            raise UserError(f"no Spark Connect server answered at {address.endpoint} in {ANSWER_SECONDS} s") from None


def start(url: str, time_zone: str) -> SparkSession:
    check_client()
    if url.startswith("sc://"):  # with local[...], PySpark starts a server itself
        _check_answers(url)
    spark = SparkSession.builder.remote(url).getOrCreate()
    spark.conf.set("spark.sql.session.timeZone", time_zone)
    with contextlib.suppress(PySparkException):  # serverless compute lets few settings be changed
        spark.conf.set("spark.sql.legacy.timeParserPolicy", "CORRECTED")
    return spark


@contextlib.contextmanager
def kept_alive(spark: SparkSession) -> Iterator[None]:
    """While the client works by itself. A server drops an idle session with its views and caches, some in minutes."""
    done = threading.Event()

    def ping() -> None:
        while not done.wait(PING_SECONDS):
            with contextlib.suppress(Exception):  # the job's next request will say what is wrong
                spark.conf.get("spark.sql.session.timeZone")

    threading.Thread(target=ping, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def address(given: str | None) -> str | None:
    return given or os.environ.get("SPARK_REMOTE") or None


@functools.lru_cache(maxsize=1)
def parallelism(spark: SparkSession) -> int:
    """The cluster's cores, which a client cannot ask for: Spark gives a range one partition for each."""
    return spark.range(100_000).select(F.spark_partition_id().alias("part")).agg(F.max("part")).collect()[0][0] + 1


@functools.lru_cache(maxsize=1)
def check_workers(spark: SparkSession) -> None:
    """A client ships no environment, so the cluster must have the package already."""

    def version(batches: Iterable[Any]) -> Iterator[pa.RecordBatch]:
        for _ in batches:
            try:
                found = __import__("switchingflow").__version__
            except ImportError:
                found = None
            yield pa.record_batch({"version": pa.array([found], pa.string())})

    found = spark.range(0, 1, 1, 1).mapInArrow(version, "version string").collect()[0][0]
    if found != switchingflow.__version__:
        raise UserError(
            f"the cluster's Python has {f'switchingflow {found}' if found else 'no switchingflow'}; install version "
            f"{switchingflow.__version__} there, as on this client"
        )
