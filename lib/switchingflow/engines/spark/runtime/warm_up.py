"""Work for the other cores while Spark's start, which is serial, keeps one busy."""

from __future__ import annotations

import contextlib
import importlib
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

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


def start_workers(spark: SparkSession) -> None:
    """Spark starts its Python daemon only when a task needs it."""
    spark.sparkContext.parallelize([0], 1).count()


def _is_compiled(refine: bool) -> bool:
    """Whether the last kernel of such a job is in the cache, or there is no cache to fill."""
    module, name = ("dense", "padded_layer") if refine else ("stretches", "best_stretches")
    folder = getattr(importlib.import_module(f"switchingflow.kernels.{module}"), name).stats.cache_path
    return not folder or any(Path(folder).glob("*.nbc"))


@contextlib.contextmanager
def compiling_ahead(refine: bool) -> Iterator[None]:
    """On a machine's first job, another process compiles while Spark starts and reads. Workers find its results."""
    with contextlib.ExitStack() as running:

        def start() -> None:
            if not _is_compiled(refine):
                command = [sys.executable, "-m", "switchingflow.local.compiling", *["refine"] * refine]
                quiet = subprocess.DEVNULL
                process = running.enter_context(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
                running.callback(process.kill)

        with meanwhile(start):
            yield
