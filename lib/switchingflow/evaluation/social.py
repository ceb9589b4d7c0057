"""The social-like tests on a flags table."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow.errors import UserError
from switchingflow.evaluation.measures import ALPHAS, friendship_table
from switchingflow.spark.read.fields import find_column
from switchingflow.spark.read.ids import as_text
from switchingflow.spark.runtime.compat import refuse_connect, to_arrow


def social_tests(
    flags: DataFrame,
    friends: DataFrame,
    user_col: str = "user",
    owner_col: str = "owner",
    alphas: Sequence[float] = ALPHAS,
) -> pd.DataFrame:
    """Test whether flagged likes go to friends' items more often than other likes do.

    Parameters
    ----------
    flags : pyspark.sql.DataFrame
        A flags table. Likes with no owner are left out.
    friends : pyspark.sql.DataFrame
        Its first two columns are pairs of friends, in either order.
    user_col, owner_col : str
        The columns of `flags` that say who liked, and whose item it was.
    alphas : sequence of float
        The false-positive rates to test at.

    Returns
    -------
    pandas.DataFrame
        For each alpha: the 2 x 2 table of outlier by friendship, the odds ratio, Fisher's and the Bayesian p-value.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> spark = SparkSession.builder.getOrCreate()
    >>> likes = [("a", "b", 0.01), ("a", "b", 0.01), ("a", "c", 0.01), ("a", "b", 0.5), ("a", "c", 0.5)]
    >>> flags = spark.createDataFrame(likes, ["user", "owner", "p_value"])
    >>> social_tests(flags, spark.createDataFrame([("b", "a")]), alphas=[0.05]).odds_ratio.item()
    2.0
    """
    refuse_connect(flags, friends)
    if len(friends.columns) < 2:
        raise UserError(f"the friends table needs two columns of user ids; found: {', '.join(friends.columns)}")
    pairs = friends.select(
        as_text(friends, friends.columns[0]).alias("user"), as_text(friends, friends.columns[1]).alias("owner")
    )
    mutual = pairs.union(pairs.select("owner", "user")).distinct().withColumn("is_friend", F.lit(True))
    user, owner = find_column(flags, user_col, "user_col"), find_column(flags, owner_col, "owner_col")
    likes = flags.select(as_text(flags, user).alias("user"), as_text(flags, owner).alias("owner"), "p_value").dropna()
    counts = to_arrow(
        likes.join(mutual, ["user", "owner"], "left")
        .fillna({"is_friend": False})
        .groupBy("p_value", "is_friend")
        .count()
    )
    p_values, is_friend, n_likes = (values.to_numpy() for values in counts.columns)
    return friendship_table(p_values, is_friend, n_likes, alphas)
