"""Likes joined to friendships, on the executors."""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow.engines.spark.read.fields import find_column
from switchingflow.engines.spark.read.ids import as_text
from switchingflow.engines.spark.runtime.compat import to_arrow


def counts(flags: DataFrame, friends: DataFrame, user_col: str, owner_col: str) -> pa.Table:
    """Of likes, by p-value and by whether the owner is a friend."""
    pairs = friends.select(
        as_text(friends, friends.columns[0]).alias("user"), as_text(friends, friends.columns[1]).alias("owner")
    )
    mutual = pairs.union(pairs.select("owner", "user")).distinct().withColumn("is_friend", F.lit(True))
    user, owner = find_column(flags, user_col, "user_col"), find_column(flags, owner_col, "owner_col")
    likes = flags.select(as_text(flags, user).alias("user"), as_text(flags, owner).alias("owner"), "p_value").dropna()
    return to_arrow(
        likes.join(mutual, ["user", "owner"], "left")
        .fillna({"is_friend": False})
        .groupBy("p_value", "is_friend")
        .count()
    )
