"""Builds the vocabulary of a log, within the limits."""

from __future__ import annotations

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow.errors import UserError
from switchingflow.limits import MAX_ACTIONS
from switchingflow.options import Settings
from switchingflow.spark.columns import ACTION, ID
from switchingflow.spark.read.events import Events
from switchingflow.vocabulary import Vocabulary

FEW_ACTIONS = 200_000
UNIQUE_SHARE, FEWEST_TO_JUDGE = 0.95, 10_000
REMEDY = "group the actions into categories, or pool the rare ones with --max-actions or --min-count"


def vocabulary_of(events: Events, settings: Settings) -> tuple[Vocabulary, DataFrame | None]:
    """Also returns the ids of the pooled actions, if there are any: they are rare, but not new."""
    # With few actions, one job settles everything; otherwise nothing is collected before it is known to fit.
    table = (
        events.accepted.groupBy(ACTION)
        .count()
        .select(F.xxhash64(ACTION).alias(ID), F.col("count").alias("n"), F.col(ACTION).alias("name"))
    )
    found = table.limit(FEW_ACTIONS + 1).toArrow()
    n_distinct = len(found)
    if n_distinct > FEW_ACTIONS:
        frequent = F.col("n") >= settings.min_count
        n_distinct, n_frequent = table.agg(F.count("*"), F.count_if(frequent)).collect()[0]
        if (n_frequent if settings.min_count > 2 else n_distinct) > MAX_ACTIONS and not settings.max_actions:
            raise UserError(
                f"{events.action!r} has {n_distinct:,} distinct values and the limit is {MAX_ACTIONS:,}; {REMEDY}"
            )
        found = table.where(frequent).orderBy(F.desc("n"), ID).limit(settings.max_actions or MAX_ACTIONS).toArrow()
    if n_distinct > max(UNIQUE_SHARE * events.n_accepted, FEWEST_TO_JUDGE) and not settings.max_actions:
        raise UserError(
            f"nearly every value of {events.action!r} is unique ({n_distinct:,} in {events.n_accepted:,} "
            f"events), so there is nothing to learn; {REMEDY}"
        )

    ids, n, names = (found[name].to_numpy() for name in (ID, "n", "name"))
    ranked = np.lexsort((ids, -n))[: min((n >= settings.min_count).sum(), settings.max_actions or MAX_ACTIONS)]
    kept = ranked[np.argsort(ids[ranked])]
    vocabulary = Vocabulary(ids[kept], names[kept], np.append(n[kept], events.n_accepted - n[kept].sum()))
    if len(kept) == n_distinct:
        return vocabulary, None
    weakest = ranked[-1:]
    rarer = [(F.col("n") < int(n[i])) | ((F.col("n") == int(n[i])) & (F.col(ID) > int(ids[i]))) for i in weakest]
    return vocabulary, table.where(rarer[0] if rarer else F.lit(True)).select(F.col(ID).alias("action"))
