"""How far Spark's running stages are."""

from __future__ import annotations

from pyspark.sql import SparkSession

from switchingflow.progress import Poll


def tasks_of(spark: SparkSession) -> Poll:
    def poll() -> tuple[int, int]:
        tracker = spark.sparkContext.statusTracker()
        stages = [stage for stage in map(tracker.getStageInfo, tracker.getActiveStageIds()) if stage]
        return sum(stage.numCompletedTasks for stage in stages), sum(stage.numTasks for stage in stages)

    return poll
