"""Spark's jobs as the driver sees them: how far they are, and running several at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from pyspark.sql import SparkSession

from switchingflow.engines.spark.runtime.connect import is_connect
from switchingflow.progress import Poll

JOB_PROPERTIES = ("spark.jobGroup.id", "spark.job.description", "spark.scheduler.pool")
Result = TypeVar("Result")


def tasks_of(spark: SparkSession) -> Poll | None:
    """None on Spark Connect, which has no status tracker."""

    def poll() -> tuple[int, int]:
        tracker = spark.sparkContext.statusTracker()
        stages = [stage for stage in map(tracker.getStageInfo, tracker.getActiveStageIds()) if stage]
        return sum(stage.numCompletedTasks for stage in stages), sum(stage.numTasks for stage in stages)

    return None if is_connect(spark) else poll


def in_same_job_group(spark: SparkSession, work: Callable[[], Result]) -> Callable[[], Result]:
    """For work in another thread, which a user must be able to cancel with the rest."""
    context = spark.sparkContext
    inherited = {key: value for key in JOB_PROPERTIES if (value := context.getLocalProperty(key)) is not None}

    def run() -> Result:
        for key, value in inherited.items():
            context.setLocalProperty(key, value)
        return work()

    return run
