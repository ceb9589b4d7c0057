"""What this process has of Spark, found without importing it."""

from __future__ import annotations

import importlib.util
import os
import shutil
import sys


def has_spark() -> bool:
    has_python = (
        "SPARK_HOME" in os.environ
        or ("pyspark" in sys.modules and sys.modules["pyspark"])
        or ("pyspark" not in sys.modules and importlib.util.find_spec("pyspark"))
    )
    if has_python and (os.environ.get("SPARK_REMOTE") or has_session()):
        return True
    is_whole = "SPARK_HOME" in os.environ or importlib.util.find_spec("py4j")  # and not only a Connect client
    return bool(has_python and is_whole and (shutil.which("java") or "JAVA_HOME" in os.environ))


def has_session() -> bool:
    """Asks PySpark only if this process has imported it."""
    if not sys.modules.get("pyspark.sql"):
        return False
    from switchingflow.engines.spark.runtime import internals

    return internals.has_context() or bool(internals.connect_session())
