"""Values that the driver shares with every task."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyspark
from pyspark.sql import SparkSession

from switchingflow.engines.spark.runtime import connect, internals, worker
from switchingflow.engines.spark.runtime.pickling import Pickled, compressed, decompressed

MOST_IN_PLAN = 32 * 2**20  # a request to Spark Connect holds 128 MiB, and may carry 64 MiB of rows besides


class Parcel:
    """Spark Connect has no broadcasts. A value goes in the task's closure or, if large, as a file of the session."""

    def __init__(self, spark: SparkSession, value: Any) -> None:
        self._content, self._file = compressed(value), ""
        if len(self._content) > MOST_IN_PLAN:
            with tempfile.TemporaryDirectory() as folder:
                file = Path(folder, f"switchingflow-{hashlib.sha256(self._content).hexdigest()}")
                file.write_bytes(self._content)
                spark.addArtifact(str(file), file=True)
            self._content, self._file = b"", file.name

    @property
    def value(self) -> Any:
        return decompressed(self._content or Path(pyspark.SparkFiles.get(self._file)).read_bytes())


def send(spark: SparkSession, value: Any) -> pyspark.Broadcast[Any]:
    # PySpark's encrypting stream takes bytes, but not the buffers as which large arrays are pickled.
    if str(spark.conf.get("spark.io.encryption.enabled", "false")).strip().lower() == "true":
        value = Pickled(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
    return spark.sparkContext.broadcast(value)


def send_any_way(spark: SparkSession, value: Any) -> pyspark.Broadcast[Any] | Parcel:
    return Parcel(spark, value) if connect.is_connect(spark) else send(spark, value)


@contextlib.contextmanager
def using(shared: pyspark.Broadcast[Any] | Parcel) -> Iterator[Any]:
    """Lends the value to a task. Spark keeps several workers a core, and the idle ones must not each hold a model."""
    value = shared.value
    try:
        with worker.working():
            yield value
    finally:
        if not isinstance(shared, Parcel):
            internals.forget_value(shared)
