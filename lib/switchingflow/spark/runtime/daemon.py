"""Spark's Python daemon for local mode, which imports the heavy modules once and not in every worker it forks."""

import gc
import importlib
import sys

if __name__ == "__main__":
    # Spark's own archives hold no bytecode, so each start would compile PySpark anew; the installed copy does.
    sys.path[:] = [entry for entry in sys.path if not entry.endswith(("pyspark.zip", "-src.zip", ".jar"))]
    for module in ("pyspark.worker", "switchingflow.spark.phases.flags", "switchingflow.models.flow.model"):
        importlib.import_module(module)
    importlib.import_module("switchingflow.spark.runtime.warm_up").load_engine()
    gc.freeze()
    importlib.import_module("pyspark.daemon").manager()
