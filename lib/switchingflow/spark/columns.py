"""The names of the working columns."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from switchingflow.method.outputs import kept_names as kept_names

PREFIX = "__sf_"
USER, KEY, ACTION, ID, TIME, ROLE = (PREFIX + name for name in ("user", "key", "action", "id", "time", "role"))
DAY = PREFIX + "day"  # the date of the parsed time in --time-zone, which conditions may name
# File order: the file, the start of the split in it, and the row in that split.
FILE, SPLIT, ROW = (PREFIX + name for name in ("file", "split", "row"))


def column(name: str) -> Column:
    """A column by its literal name, which may hold dots or backticks."""
    return F.col("`" + name.replace("`", "``") + "`")
