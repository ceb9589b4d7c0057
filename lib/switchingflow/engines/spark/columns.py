"""The working columns, for Spark's side."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from switchingflow.io.tables.columns import ACTION, DAY, FILE, ID, KEY, PREFIX, ROLE, ROW, SPLIT, TIME, USER, kept_names

__all__ = ["ACTION", "DAY", "FILE", "ID", "KEY", "PREFIX", "ROLE", "ROW", "SPLIT", "TIME", "USER", "kept_names"]


def column(name: str) -> Column:
    """A column by its literal name, which may hold dots or backticks."""
    return F.col("`" + name.replace("`", "``") + "`")
