"""In a file that lists its newest events first, events that share a time are taken from the bottom up."""

from __future__ import annotations

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from switchingflow.io.direction import Steps, steps_of
from switchingflow.io.tables import PROBLEM
from switchingflow.spark.columns import FILE, ID, KEY, ROW, SPLIT, TIME
from switchingflow.spark.runtime.compat import to_arrow

SAMPLE_ROWS, ROWS_A_FILE = 20_000, 1000


def oldest_first(frame: DataFrame, rows_count_by_file: bool, name: str, warnings: list[str]) -> DataFrame:
    """A sample of the first rows spares most logs the shuffle that the full check takes."""
    rows = frame.where(F.col(PROBLEM).isNull()).select(FILE, SPLIT, ROW, KEY, ID, TIME)
    heads = rows.where(F.col(ROW) < ROWS_A_FILE) if rows_count_by_file else rows
    sample = to_arrow(heads.limit(SAMPLE_ROWS).coalesce(1)).to_pandas().sort_values([SPLIT, ROW])
    if not any(steps_of(each[KEY], each[TIME]).newest_first for _, each in sample.groupby(FILE)):
        return frame

    by_user, by_row = Window.partitionBy(FILE, KEY).orderBy(SPLIT, ROW), Window.partitionBy(FILE, SPLIT).orderBy(ROW)
    time = F.col(TIME)
    own, overall = F.lag(TIME).over(by_user), F.lag(TIME).over(by_row)
    tied = (time == own) & (F.col(ID) != F.lag(ID).over(by_user))
    marks = dict(zip((*Steps._fields, "tied"), (time < own, time > own, time < overall, time > overall, tied)))
    counts = rows.withColumns(marks).groupBy(FILE).agg(*(F.count_if(mark).alias(mark) for mark in marks))
    tied_in = {row[0]: row.tied for row in counts.collect() if row.tied and Steps(*row[1:-1]).newest_first}
    if not tied_in:
        return frame
    warnings.append(
        f"{name} lists its newest events first, so {sum(tied_in.values()):,} that share a time with another were "
        "taken from the bottom up; if that is wrong, name a column that orders them with --order-col"
    )
    sign = F.when(F.col(FILE).isin(list(tied_in)), -1).otherwise(1)
    return frame.withColumns({SPLIT: sign * F.col(SPLIT), ROW: sign * F.col(ROW)})
