"""A tiny log with awkward ids and a tie, and what any reader must make of it."""

from datetime import UTC, datetime

import pandas as pd

from switchingflow.options import Settings
from switchingflow.spark.columns import ACTION, TIME, USER
from switchingflow.spark.read.events import read_events

LOG = pd.DataFrame(
    {"user": ["007", "7", "NA", "007", "007"], "time": [10, 1, 1, 9, 10], "action": ["é", "b", "c", "d", "a"]}
)
ORDERED = [("007", "d"), ("007", "é"), ("007", "a"), ("7", "b"), ("NA", "c")]
NOON = int(datetime(2024, 7, 13, 12, tzinfo=UTC).timestamp())


def read(spark, path, **options):
    return read_events(spark, str(path), Settings(**options))


def in_order(events):
    return [tuple(row) for row in events.accepted.orderBy(USER, *events.order).select(USER, ACTION).collect()]


def instants(events):
    """The parsed times in UTC, in the events' order."""
    rows = events.accepted.orderBy(USER, *events.order).select(TIME).collect()
    return [str(pd.Timestamp(micros, unit="us")) for (micros,) in rows]


def warned(events, *words):
    return any(all(word in warning for word in words) for warning in events.warnings)


def remote(spark, path):
    """The same local path through a file system that the product cannot tell from a store."""
    spark.sparkContext._jsc.hadoopConfiguration().set("fs.viewfs.mounttable.store.linkFallback", "file:///")
    return f"viewfs://store{path}"
