"""The social-like tests on a flags table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import pandas as pd
import pyarrow as pa

from switchingflow.engines.choosing import engine_on
from switchingflow.engines.frames import Frame, as_table
from switchingflow.errors import UserError
from switchingflow.evaluation.measures import ALPHAS, friendship_table
from switchingflow.io.tables.fields import field, find_column
from switchingflow.io.tables.ids import as_text
from switchingflow.io.tables.table import ArrowTable, Table


def social_tests(
    flags: Frame,
    friends: Frame,
    user_col: str = "user",
    owner_col: str = "owner",
    alphas: Sequence[float] = ALPHAS,
) -> pd.DataFrame:
    """Test whether flagged likes go to friends' items more often than other likes do.

    Parameters
    ----------
    flags : a pandas, polars, Arrow or Spark table
        A flags table. Likes with no owner are left out.
    friends : a pandas, polars, Arrow or Spark table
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
    return of_tables(as_table(flags), as_table(friends), user_col, owner_col, alphas)


def of_tables(flags: Table, friends: Table, user_col: str, owner_col: str, alphas: Sequence[float]) -> pd.DataFrame:
    if len(friends.columns) < 2:
        raise UserError(f"the friends table needs two columns of user ids; found: {', '.join(friends.columns)}")
    if isinstance(flags, ArrowTable):
        counts = _counts(flags.collect(), friends.collect(), user_col, owner_col)
    else:
        from switchingflow.engines.spark import friendship

        frame = cast(Any, flags).frame
        counts = friendship.counts(frame, engine_on(frame.sparkSession).adopted(friends).frame, user_col, owner_col)
    p_values, is_friend, n_likes = (values.to_numpy() for values in counts.columns)
    return friendship_table(p_values, is_friend, n_likes, alphas)


def _counts(flags: pa.Table, friends: pa.Table, user_col: str, owner_col: str) -> pa.Table:
    def ids(table: pa.Table, wanted: str, option: str) -> pd.Series:
        return as_text(field(table, find_column(table, wanted, option)), False).cast(pa.string()).to_pandas()

    one, other = (ids(friends, name, "friends") for name in friends.column_names[:2])
    pairs = pd.MultiIndex.from_arrays([pd.concat([one, other]), pd.concat([other, one])])
    columns = {"user": ids(flags, user_col, "user_col"), "owner": ids(flags, owner_col, "owner_col")}
    likes = pd.DataFrame(columns | {"p_value": flags["p_value"].cast(pa.float64()).to_pandas()}).dropna()
    likes["is_friend"] = pd.MultiIndex.from_frame(likes[["user", "owner"]]).isin(pairs)
    return pa.Table.from_pandas(likes.value_counts(["p_value", "is_friend"]).reset_index())
