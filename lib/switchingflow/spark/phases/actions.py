"""Builds the vocabulary of a log, within the limits."""

from __future__ import annotations

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow.data.vocabulary import Vocabulary
from switchingflow.errors import UserError
from switchingflow.io.tables import PROBLEM
from switchingflow.limits import MAX_ACTIONS
from switchingflow.options import FitSettings
from switchingflow.spark.columns import ACTION, ID
from switchingflow.spark.read.events import Events
from switchingflow.spark.runtime.compat import to_arrow

UNIQUE_SHARE, FEWEST_TO_CHECK = 0.95, 10_000
REMEDY = "group the actions into categories, or pool the rare ones with --max-actions"


def vocabulary_of(events: Events, settings: FitSettings) -> tuple[Vocabulary, DataFrame | None]:
    """Also returns the ids of the pooled actions, if there are any: they are rare, but not new."""
    table = events.accepted.groupBy(ACTION).count().withColumn(ID, F.xxhash64(ACTION))
    if events.by_action is not None:
        found = events.by_action.filter(events.by_action[PROBLEM].is_null())
        n_distinct = len(found)
    else:  # nothing is collected before it is known to fit
        frequent = F.col("count") >= settings.min_count
        n_distinct, n_frequent = table.agg(F.count("*"), F.count_if(frequent)).collect()[0]
        if (n_frequent if settings.min_count > 2 else n_distinct) > MAX_ACTIONS and not settings.max_actions:
            raise UserError(
                f"{events.action!r} has {n_distinct:,} distinct values and the limit is {MAX_ACTIONS:,}; {REMEDY} "
                "or a --min-count above 2"
            )
        found = to_arrow(table.where(frequent).orderBy(F.desc("count"), ID).limit(settings.max_actions or MAX_ACTIONS))
    if n_distinct > max(UNIQUE_SHARE * events.n_accepted, FEWEST_TO_CHECK) and not settings.max_actions:
        raise UserError(
            f"nearly every value of {events.action!r} is unique ({n_distinct:,} in {events.n_accepted:,} "
            f"events), so there is nothing to learn; {REMEDY}"
        )

    ids, n, names = (found[name].to_numpy() for name in (ID, "count", ACTION))
    ranked = np.lexsort((ids, -n))[: min((n >= settings.min_count).sum(), settings.max_actions or MAX_ACTIONS)]
    kept = ranked[np.argsort(ids[ranked])]
    vocabulary = Vocabulary(ids[kept], names[kept], np.append(n[kept], events.n_accepted - n[kept].sum()))
    if len(kept) == n_distinct:
        return vocabulary, None
    weakest = ranked[-1:]
    rarer = [
        (F.col("count") < int(n[i])) | ((F.col("count") == int(n[i])) & (F.col(ID) > int(ids[i]))) for i in weakest
    ]
    return vocabulary, table.where(rarer[0] if rarer else F.lit(True)).select(F.col(ID).alias("action"))
