"""Spark's Python daemon for local mode, which imports the heavy modules once and not in every worker it forks."""

import gc
import importlib
import socket
import sys
from collections.abc import Callable
from typing import Any


def ending_quietly(worker: Callable[[socket.socket, bool], int]) -> Callable[[socket.socket, bool], int]:
    """Spark closes an idle worker's socket when it stops. PySpark takes that for a task that broke off, reports the
    error through the same socket, and prints the BrokenPipeError. Here no task begins until Spark sends one.
    """

    def serve(connection: socket.socket, authenticated: bool) -> int:
        return worker(connection, authenticated) if connection.recv(1, socket.MSG_PEEK) else 1

    return serve


if __name__ == "__main__":
    # Spark's own archives hold no bytecode, so each start would compile PySpark anew; the installed copy does.
    sys.path[:] = [entry for entry in sys.path if not entry.endswith(("pyspark.zip", "-src.zip", ".jar"))]
    importlib.import_module("pyspark.worker")
    for module in ("engines.spark.scoring", "models.flow.model", "phases.fit.fitting"):
        importlib.import_module(f"switchingflow.{module}")
    importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()  # else done at a first kernel
    gc.freeze()
    daemon: Any = importlib.import_module("pyspark.daemon")
    daemon.worker = ending_quietly(daemon.worker)
    daemon.manager()
