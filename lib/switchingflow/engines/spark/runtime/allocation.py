"""What cannot be done on executors that come and go."""

from __future__ import annotations

import pyspark

from switchingflow.errors import UserError

DYNAMIC, CACHED_TIMEOUT = "spark.dynamicAllocation.enabled", "spark.dynamicAllocation.cachedExecutorIdleTimeout"


def _is_dynamic(conf: pyspark.SparkConf) -> bool:
    return str(conf.get(DYNAMIC)).strip().lower() == "true" and not str(conf.get("spark.master")).startswith("local")


def check_keeps_blocks(conf: pyspark.SparkConf, checkpoint_folder: str | None) -> None:
    """Before work that leaves its only copy on the executors."""
    if _is_dynamic(conf) and conf.get(CACHED_TIMEOUT) and not checkpoint_folder:
        raise UserError(
            f"{CACHED_TIMEOUT} lets Spark remove executors that hold the only copy of a model or its results; "
            "unset it, or give Spark a checkpoint folder with setCheckpointDir"
        )


def check_runs_barriers(conf: pyspark.SparkConf) -> None:
    if _is_dynamic(conf):
        raise UserError(
            "this model trains on several executors in step, which Spark does not allow with dynamic allocation; "
            f"set {DYNAMIC}=false"
        )
