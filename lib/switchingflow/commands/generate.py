"""Writes the synthetic log from executors."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from switchingflow.commands import Outcome
from switchingflow.evaluation import synthetic
from switchingflow.options import Settings
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.store import publishing

USERS_PER_TASK, USERS_AT_ONCE = 200_000, 10_000


def write_log(folder: HadoopLocation, settings: Settings) -> None:
    """events/, friends/, and truth/: which likes were planted."""
    spark, n_users, rate, seed = folder.spark, settings.users, settings.social_rate, settings.seed

    def table(make: Callable[[np.ndarray], pa.RecordBatch], schema: str) -> DataFrame:
        def rows(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                for start in batch["id"].to_pylist():
                    yield make(np.arange(start, min(start + USERS_AT_ONCE, n_users)))

        return spark.range(0, n_users, USERS_AT_ONCE, settings.partitions or -(-n_users // USERS_PER_TASK)).mapInArrow(
            rows, schema
        )

    events = table(lambda users: synthetic.events(users, n_users, rate, seed), synthetic.EVENTS_SCHEMA)
    events.drop("label").write.parquet((folder / "events").url)
    events.where("kind = 'like'").select("user", "time", "label").write.parquet((folder / "truth").url)
    table(lambda users: synthetic.friends(users, n_users), synthetic.FRIENDS_SCHEMA).write.parquet(
        (folder / "friends").url
    )


def generate(spark: SparkSession, settings: Settings) -> Outcome:
    with publishing.publishing(HadoopLocation(spark, settings.required("output")), settings.overwrite, []) as space:
        write_log(space.staging, settings)
    return Outcome(f"wrote events, friends and truth for {settings.users:,} users to {settings.output}")
