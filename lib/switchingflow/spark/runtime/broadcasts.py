"""Values that the driver shares with every task."""

from __future__ import annotations

import contextlib
import pickle
import time
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar, cast

from pyspark import Broadcast
from pyspark.sql import SparkSession

from switchingflow.spark.runtime import internals, worker

Value = TypeVar("Value")


class _Pickled(NamedTuple):
    """Unpickles as the value itself."""

    content: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.content,)


def send(spark: SparkSession, value: Value) -> Broadcast[Value]:
    # PySpark's encrypting stream takes bytes, but not the buffers as which large arrays are pickled.
    if str(spark.conf.get("spark.io.encryption.enabled", "false")).strip().lower() == "true":
        value = cast(Value, _Pickled(pickle.dumps(value, pickle.HIGHEST_PROTOCOL)))
    return spark.sparkContext.broadcast(value)


@contextlib.contextmanager
def using(shared: Broadcast[Value]) -> Iterator[Value]:
    """In a task. Spark keeps several workers a core, and the idle ones must not each hold a model."""
    started, value = time.monotonic(), shared.value
    worker.prepare()
    try:
        yield value
    finally:
        internals.forget_value(shared)
        worker.rest(time.monotonic() - started)
