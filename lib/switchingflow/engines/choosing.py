"""Which engine does a job, and why. Nothing heavy is imported until one is started."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from switchingflow.engines.platform import has_session, has_spark
from switchingflow.errors import UserError
from switchingflow.options import Settings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from switchingflow.engines.base import Engine
    from switchingflow.engines.spark.engine import SparkEngine

VARIABLE = "SWITCHINGFLOW_ENGINE"
# Where one of these is set, a plain path may mean the cluster's file system, and not this machine's.
CLUSTER_VARIABLES = ("SPARK_CONF_DIR", "HADOOP_CONF_DIR", "YARN_CONF_DIR")
INSTALL_SPARK = "pip install 'switchingflow[spark]' and install Java 17"


class Choice(NamedTuple):
    engine: str
    why: str
    is_forced: bool = False

    def __str__(self) -> str:
        return f"engine: {self.engine}, since {self.why}"


def _for_spark(settings: Settings, paths: Sequence[str], logs: Sequence[str], submitted: bool) -> Iterator[str]:
    from switchingflow.engines.local import memory
    from switchingflow.io.files.formats import is_table
    from switchingflow.io.files.locations import is_remote

    if submitted or "PYSPARK_GATEWAY_PORT" in os.environ:
        yield "the job was submitted to Spark"
    if settings.master:
        yield "--master was given"
    if settings.remote:
        yield "--remote was given"
    if os.environ.get("SPARK_REMOTE") and has_spark():
        yield "SPARK_REMOTE is set"
    if has_session():
        yield "this process has a Spark session"
    yield from (f"{name} is set" for name in CLUSTER_VARIABLES if os.environ.get(name) and has_spark())
    yield from (f"{path} is not on a local disk" for path in (*paths, *logs) if is_remote(path))
    for path in logs:
        if is_table(path, settings) and (settings.format == "table" or has_spark()):
            yield f"{path} is no file, so it may be a catalog's table"
    if logs and (needed := memory.needed(logs)) > (total := memory.available()):
        yield f"the input may need {needed / 2**30:.1f} GiB of memory and {total / 2**30:.1f} GiB are free"


def choose(settings: Settings, paths: Sequence[str] = (), logs: Sequence[str] = (), submitted: bool = False) -> Choice:
    """`logs` are read whole by the local engine, and the other `paths` in parts."""
    if settings.engine == "local" and settings.master:
        raise UserError("--master names a Spark master, so it cannot go with --engine local")
    if settings.remote and (settings.master or settings.engine == "local"):
        raise UserError("--remote names a Spark Connect server, so it cannot go with --master or --engine local")
    if settings.engine != "auto":
        return Choice(settings.engine, f"--engine {settings.engine} was given", True)
    if (named := Settings(engine=os.environ.get(VARIABLE) or "auto").engine) != "auto" and not (
        settings.master or settings.remote
    ):
        return Choice(named, f"{VARIABLE} names it", True)
    if why := next(_for_spark(settings, paths, logs, submitted), None):
        return Choice("spark", why)
    return Choice("local", "all is on this machine and fits its memory")


def instead_of(choice: Choice, cause: Exception) -> Choice:
    """Moves to Spark a job that the local engine found it cannot do."""
    if choice.engine == "spark":
        raise cause
    if choice.is_forced:
        raise UserError(f"{cause}, which only Spark can handle; use --engine spark or auto") from None
    if not has_spark():
        raise UserError(f"{cause}, which only Spark can handle; {INSTALL_SPARK}") from None
    return Choice("spark", str(cause))


def _require_spark(choice: Choice) -> None:
    from switchingflow.engines.spark.runtime.discovery import require_pyspark

    try:
        require_pyspark()
    except UserError as error:
        remedy = "; --engine local tries without it" if "memory" in choice.why else ""
        remedy += "; for Spark Connect, 'switchingflow[connect]' is enough" if "--remote" in choice.why else ""
        raise UserError(f"{choice.why}, so Spark is needed. {error}{remedy}") from None


def engine_on(spark: SparkSession) -> SparkEngine:
    from switchingflow.engines.spark.runtime.connect import is_connect

    if is_connect(spark):
        from switchingflow.engines.spark.connect.engine import ConnectEngine

        return ConnectEngine(spark)
    from switchingflow.engines.spark.classic import ClassicEngine

    return ClassicEngine(spark)


def started(choice: Choice, settings: Settings) -> Engine:
    """This is for Python callers: a Spark session that is started here lives on."""
    if choice.engine == "local":
        from switchingflow.engines.local.engine import LocalEngine

        return LocalEngine()
    _require_spark(choice)
    from switchingflow.engines.spark.runtime import session

    return engine_on(session.start(settings.master, remote=settings.remote))


@contextlib.contextmanager
def running(choice: Choice, settings: Settings, logs: Sequence[str], fits: bool) -> Iterator[Engine]:
    """This is for a command: a Spark session that is started here ends with it."""
    if choice.engine == "local":
        yield started(choice, settings)
        return
    _require_spark(choice)
    from switchingflow.engines.spark.runtime import connect, session, warm_up
    from switchingflow.io.files.formats import is_table

    reads_tables, fits = any(is_table(path, settings) for path in logs), fits and not connect.address(settings.remote)
    fits_here = fits and session.will_run_here(settings.master) and settings.model == "switchingflow"
    with (
        warm_up.compiling_ahead(settings.refine is not False) if fits_here else contextlib.nullcontext(),
        session.running(settings.master, settings.time_zone, reads_tables, settings.remote) as spark,
        engine_on(spark) as engine,
    ):
        yield engine
