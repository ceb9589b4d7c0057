"""Likes joined to friendships, on the executors."""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow.engines.spark.runtime.compat import to_arrow
from switchingflow.engines.spark.tables import with_ids
from switchingflow.io.tables.columns import PREFIX, USER

OWNER = PREFIX + "owner"


def _pairs(frame: DataFrame, user_col: str, owner_col: str) -> DataFrame:
    return with_ids(with_ids(frame, USER, user_col, "user_col"), OWNER, owner_col, "owner_col")


def counts(flags: DataFrame, friends: DataFrame, user_col: str, owner_col: str) -> pa.Table:
    """Counts the likes by p-value, and by whether the owner is a friend."""
    pairs = _pairs(friends, *friends.columns[:2]).select(USER, OWNER)
    mutual = pairs.union(pairs.select(OWNER, USER)).distinct().withColumn("is_friend", F.lit(True))
    likes = _pairs(flags, user_col, owner_col).select(USER, OWNER, "p_value").dropna()
    return to_arrow(
        likes.join(mutual, [USER, OWNER], "left").fillna({"is_friend": False}).groupBy("p_value", "is_friend").count()
    )
