"""Columns that are made from the input's text: the user that a pattern finds, and the action's template."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, TypeVar

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from switchingflow.engines.events import Rewrite
from switchingflow.engines.spark.read import batches
from switchingflow.engines.spark.read.ids import ANY, EXACT, as_text
from switchingflow.engines.spark.runtime.compat import persisted, to_arrow
from switchingflow.io.tables.columns import ACTION, ID

if TYPE_CHECKING:
    from switchingflow.engines.spark.read.events import SparkEvents

Own = TypeVar("Own", bound="SparkEvents")


def _rewritten(text: Column, rewrite: Rewrite) -> Column:
    """In Python, since Java's regular expressions can backtrack, and differ from those of the local engine."""
    return batches.applied(lambda texts: [rewrite(texts)], [text], {"text": "string"})["text"]


def with_column(frame: DataFrame, name: str, source: str, rewrite: Rewrite, exact: bool) -> DataFrame:
    return frame.withColumn(name, _rewritten(as_text(frame, source, EXACT if exact else ANY), rewrite))


def with_actions(events: Own, name: str, rewrite: Rewrite) -> Own:
    frame = events.frame.withColumn(name, _rewritten(F.col(ACTION), rewrite))
    frame = frame.withColumns({ACTION: F.col(name), ID: F.xxhash64(name)})
    # A caller's DataFrame is theirs to cache.
    frame = persisted(frame) if events.locations else frame
    return dataclasses.replace(events.replace(frame), has_many_actions=False)


def action_counts(events: SparkEvents, rewrite: Rewrite | None, most: int, rarest: bool) -> pa.Table:
    if not rewrite and events.by_action is not None:
        found = events.by_action.rename_columns({ACTION: "text"})
        return found.sort_by([("count", "ascending" if rarest else "descending"), (ID, "ascending")])[:most]
    text = _rewritten(F.col(ACTION), rewrite) if rewrite else F.col(ACTION)
    counts = events.accepted.select(text.alias("text")).groupBy("text").count()
    return to_arrow(counts.orderBy(F.asc("count") if rarest else F.desc("count"), F.xxhash64("text")).limit(most))
