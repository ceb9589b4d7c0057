"""Builds the vocabulary of a log, within the limits."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow import limits
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.engines.base import COMMON_VALUES
from switchingflow.engines.spark.columns import ACTION, ID
from switchingflow.engines.spark.read.events import SparkEvents
from switchingflow.engines.spark.runtime.compat import to_arrow
from switchingflow.options import FitSettings


def common_values(events: SparkEvents) -> list[list[str]]:
    """Of each attribute."""
    counts = {name: events.accepted.select(name).dropna().groupBy(name).count() for name in events.attributes.values()}
    return [
        [row[0] for row in each.orderBy(F.desc("count"), name).take(COMMON_VALUES)] for name, each in counts.items()
    ]


def vocabulary_of(events: SparkEvents, settings: FitSettings) -> tuple[Vocabulary, DataFrame | None]:
    """Also returns the ids of the pooled actions, if there are any: they are rare, but not new."""
    table = events.accepted.groupBy(ACTION).count().withColumn(ID, F.xxhash64(ACTION))
    if events.by_action is not None:
        found, n_distinct = events.by_action, len(events.by_action)
    else:  # nothing is collected before it is known to fit
        frequent = F.col("count") >= settings.min_count
        n_distinct, n_frequent = table.agg(F.count("*"), F.count_if(frequent)).collect()[0]
        if not settings.max_actions:
            limits.check_action_count(events.action, n_distinct, n_frequent, settings.min_count)
        most = settings.max_actions or limits.MAX_ACTIONS
        found = to_arrow(table.where(frequent).orderBy(F.desc("count"), ID).limit(most))
    if not settings.max_actions:
        limits.check_actions_recur(events.action, n_distinct, events.n_accepted)

    ids, names, counts = (found[name].to_numpy() for name in (ID, ACTION, "count"))
    vocabulary = Vocabulary.of(ids, names, counts, events.n_accepted, settings.min_count, settings.max_actions)
    if vocabulary.pooled == n_distinct:
        return vocabulary, None
    if vocabulary.pooled:
        weakest = vocabulary.by_popularity[-1]
        fewest, last = int(vocabulary.counts[weakest]), int(vocabulary.ids[weakest])
        table = table.where((F.col("count") < fewest) | ((F.col("count") == fewest) & (F.col(ID) > last)))
    return vocabulary, table.select(F.col(ID).alias("action"))
