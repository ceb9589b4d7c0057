"""Starts Spark, or joins the session that spark-submit or a notebook has set up."""

from __future__ import annotations

import atexit
import contextlib
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pyspark
from pyspark import SparkConf
from pyspark.sql import SparkSession

from switchingflow.engines.spark.runtime import compat, connect, internals, notices, warm_up
from switchingflow.errors import UserError
from switchingflow.limits import n_cores

OLDEST_JAVA = 8 if compat.IS_SPARK_3 else 17
JAVA_VARIABLES = ("JAVA_TOOL_OPTIONS", "_JAVA_OPTIONS", "JDK_JAVA_OPTIONS", "SPARK_SUBMIT_OPTS")
SOCKETS, LONGEST_SOCKET_FOLDER = "spark.python.unix.domain.socket", 61
DAEMON = "switchingflow.engines.spark.runtime.daemon"
# Each applies only where the user's own configuration is silent.
DEFAULTS = {
    "spark.app.name": "switchingflow",
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.legacy.timeParserPolicy": "CORRECTED",
    # Under any lower limit Spark 4 measures a batch after each row, which doubles the time to send it to Python.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    "spark.sql.inMemoryColumnarStorage.compressed": "false",  # what is cached is read only a few times
    # Otherwise Arrow tasks get a Python daemon and workers of their own, which import and load everything again.
    internals.TRACEBACKS: "false",
    "spark.python.sql.dataFrameDebugging.enabled": "false",  # it walks the stack for every column expression
    "spark.broadcast.compress": "false",
    "spark.rdd.compress": "false",  # PySpark turns it on, and every sweep would unpack every block again
}
LOCAL_DEFAULTS = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
}


def check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    version = java and re.search(
        r'version "(?:1\.)?(\d+)', subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    )
    if not version or int(version.group(1)) < OLDEST_JAVA:
        found = f"Java {version.group(1)}" if version else "none" + (f" in JAVA_HOME={home}" if home else "")
        raise UserError(
            f"Spark needs Java {OLDEST_JAVA} or newer and found {found}. Install it (Debian or Ubuntu: "
            "apt-get install openjdk-17-jre-headless; macOS: brew install openjdk@17) "
            "and put it on PATH or set JAVA_HOME"
        )


def _has_huge_pages() -> bool:
    """Java warns if they are asked for in vain."""
    setting = Path("/sys/kernel/mm/transparent_hugepage/enabled")
    return setting.is_file() and "[never]" not in setting.read_text()


def _jvm_settings() -> dict[str, str]:
    """These are for a JVM that the user has not configured. In local mode it is the executor too."""
    cores = n_cores()
    options = f"-Dlog4j2.configurationFile={Path(__file__).with_name('log4j2.properties').as_uri()}"
    # Much of Spark's code runs only a little, and optimising it takes more processor time than that saves.
    options += " -XX:+IgnoreUnrecognizedVMOptions -XX:Tier4InvocationThreshold=50000 -XX:Tier4CompileThreshold=150000"
    options += " -XX:Tier4MinInvocationThreshold=6000"
    # The code that plans queries and loads classes is never optimised. That shows most where no core is idle.
    directives = Path(__file__).with_name("compiler-directives.json")
    if directives.is_file() and not re.search(r"[^\w/.+-]", str(directives), re.ASCII):
        options += f" -XX:+UnlockDiagnosticVMOptions -XX:-DisplayVMOutput -XX:CompilerDirectivesFile={directives}"
    options += " -XX:MetaspaceSize=256m"  # Spark's classes would otherwise set off several full collections
    if _has_huge_pages():
        options += " -XX:+UseTransparentHugePages"
    # Java refuses to start with two collectors named.
    if cores > 1 and not any(re.search(r"-XX:\+Use\w+GC", os.environ.get(name, "")) for name in JAVA_VARIABLES):
        options += " -XX:+UseParallelGC"  # a batch job gains nothing from short pauses, which cost processor time
    heap = min(1024 + 512 * max(cores, 2), 8192)
    return {"spark.driver.memory": f"{heap}m", "spark.driver.defaultJavaOptions": options}


def _socket_settings() -> dict[str, str]:
    """Spark 4.1 can use Unix sockets. Over TCP a small message often waits 40 ms for an acknowledgement.

    These sockets ask for no password, so their folder is private.
    """
    folder = tempfile.mkdtemp(prefix="spark")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    is_usable = os.name == "posix" and len(os.fsencode(folder)) <= LONGEST_SOCKET_FOLDER
    return {f"{SOCKETS}.enabled": "true", f"{SOCKETS}.dir": folder} if is_usable else {}


def _is_installed_copy() -> bool:
    """Says whether this PySpark is the one that pip installed, and not only a platform's."""
    return any(each.version == pyspark.__version__ for each in importlib.metadata.distributions(name="pyspark"))


def _has_metastore(conf: SparkConf) -> bool:
    """Hive support with no metastore would create one in the working folder."""
    settings = ("hive.metastore.uris", "hive.metastore.client.factory.class", "javax.jdo.option.ConnectionURL")
    is_named = any(key.endswith(settings) for key, _ in conf.getAll()) or internals.on_class_path("hive-site.xml")
    return internals.on_class_path("org/apache/spark/sql/hive/HiveExternalCatalog.class") and (
        is_named or os.path.isdir("metastore_db")
    )


def will_run_here(master: str | None) -> bool:
    """Says whether a session is about to be started whose executors are on this machine, with cores to spare."""
    is_new = not internals.has_context() and "PYSPARK_GATEWAY_PORT" not in os.environ
    return is_new and (master or "local").startswith("local") and n_cores() > 1


def _active(remote: str | None) -> SparkSession | None:
    if internals.has_context() and not internals.connect_session():
        if remote:
            raise UserError("this process has a classic Spark session, so it cannot take --remote too")
        return SparkSession.builder.getOrCreate()
    return internals.connect_session()


def start(
    master: str | None = None,
    time_zone: str = "UTC",
    reads_tables: bool = False,
    remote: str | None = None,
) -> SparkSession:
    """Returns the active session if there is one, and else starts one."""
    if active := _active(remote):
        return active
    if url := connect.address(remote):
        if master:
            raise UserError("--master cannot go with SPARK_REMOTE, which names a Spark Connect server; drop one")
        return connect.start(url, time_zone)
    if not hasattr(pyspark, "SparkContext"):
        raise UserError("this PySpark is only a client of Spark Connect; name a server with --remote or SPARK_REMOTE")
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    launch = SparkConf(loadDefaults=False)
    if not submitted:
        check_java()
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        if not {"SPARK_DRIVER_MEMORY", "PYSPARK_SUBMIT_ARGS", "SPARK_CONF_DIR", "SPARK_HOME"} & set(os.environ):
            launch.setAll(list(_jvm_settings().items()))
        if (master or "local").startswith("local") and "SPARK_CONF_DIR" not in os.environ:
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    with contextlib.nullcontext() if submitted else notices.filtered():
        internals.launch_jvm(launch)
    conf = SparkConf()
    if master:
        conf.setMaster(master)
    defaults = DEFAULTS | {"spark.sql.session.timeZone": time_zone} | ({"spark.log.level": "WARN"} if submitted else {})
    if re.fullmatch(r"local(\[.*)?", conf.get("spark.master") or "local"):
        defaults |= LOCAL_DEFAULTS | {"spark.sql.shuffle.partitions": str(2 * (os.cpu_count() or 1))}
        defaults |= _socket_settings()
        python = shutil.which(conf.get("spark.pyspark.python") or os.environ.get("PYSPARK_PYTHON", "python3")) or ""
        is_this_python = Path(python).absolute().parent == Path(sys.executable).parent
        if is_this_python and not conf.get("spark.submit.pyFiles") and _is_installed_copy():
            defaults["spark.python.daemon.module"] = DAEMON
    if reads_tables and _has_metastore(conf):
        defaults["spark.sql.catalogImplementation"] = "hive"
    for key, value in defaults.items():
        conf.setIfMissing(key, value)
    if not submitted:
        conf.set("spark.ui.showConsoleProgress", "false")
    return SparkSession.builder.config(conf=conf).getOrCreate()


@contextlib.contextmanager
def running(
    master: str | None, time_zone: str, reads_tables: bool = False, remote: str | None = None
) -> Iterator[SparkSession]:
    """The session is stopped afterwards only if it was started here."""
    compat.silence_query_errors()
    borrowed = internals.has_context() or internals.connect_session()
    spark = start(master, time_zone, reads_tables, remote)
    try:
        is_own = not (borrowed or connect.is_connect(spark))
        own_workers = is_own and spark.conf.get("spark.python.daemon.module", None) == DAEMON
        if own_workers and spark.sparkContext.defaultParallelism > 1:
            with warm_up.meanwhile(lambda: warm_up.start_workers(spark)):
                yield spark
        else:
            yield spark
    finally:
        if not borrowed:
            spark.stop()


@contextlib.contextmanager
def configured(spark: SparkSession, values: dict[str, str]) -> Iterator[None]:
    before = {key: spark.conf.get(key, None) for key in values}
    try:
        for key, value in values.items():
            spark.conf.set(key, value)
        yield
    finally:
        for key, old in before.items():
            spark.conf.unset(key) if old is None else spark.conf.set(key, old)
