"""Work for the other cores while Spark's start, which is serial, keeps one busy."""

from __future__ import annotations

import contextlib
import importlib
import threading
from collections.abc import Callable, Iterator

from pyspark.sql import SparkSession


@contextlib.contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """The work is only a head start: if it fails, the job meets the same fault and reports it."""

    def quietly() -> None:
        with contextlib.suppress(Exception):
            work()

    thread = threading.Thread(target=quietly, daemon=True)
    thread.start()
    try:
        yield
    finally:
        thread.join()


def load_engine() -> None:
    """Imports nothing of PySpark, whose import cycles two threads must not enter at once."""
    importlib.import_module("switchingflow.engine.fitting")
    importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()  # else done at a first kernel


def start_workers(spark: SparkSession) -> None:
    """Spark keeps one Python daemon for RDDs and one for Arrow, and starts each only when a task needs it."""
    spark.sparkContext.parallelize([0], 1).count()
    spark.range(1, numPartitions=1).mapInArrow(lambda batches: batches, "id long").collect()
