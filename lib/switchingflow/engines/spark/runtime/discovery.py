"""Finds PySpark, which is no dependency of the package: a platform's own must never be replaced."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
from pathlib import Path

from switchingflow.errors import UserError

OLDEST_SPARK = (3, 5)


def require_pyspark() -> None:
    """The installed one, else that of SPARK_HOME."""
    if not importlib.util.find_spec("pyspark"):
        python = Path(os.environ.get("SPARK_HOME", os.devnull), "python")
        if not (python / "pyspark").is_dir():
            raise UserError(
                "PySpark was not found: pip install 'switchingflow[spark]', or, where Spark is installed already, "
                "set SPARK_HOME or use spark-submit"
            )
        sys.path += [str(python), *map(str, python.glob("lib/py4j-*.zip"))]
    version = importlib.import_module("pyspark").__version__
    if tuple(map(int, version.split(".")[:2])) < OLDEST_SPARK:
        raise UserError(f"switchingflow needs Spark {'.'.join(map(str, OLDEST_SPARK))} or newer, and this is {version}")
