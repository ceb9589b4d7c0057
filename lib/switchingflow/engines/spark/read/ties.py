"""In a file that lists its newest events first, events that share a time are taken from the bottom up."""

from __future__ import annotations

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from switchingflow.engines.spark.columns import FILE, ID, KEY, ROW, SPLIT, TIME
from switchingflow.engines.spark.runtime.compat import to_arrow
from switchingflow.io.tables.columns import PROBLEM
from switchingflow.io.times.direction import ROWS_A_TEXT_FILE, SAMPLE_ROWS, Steps, steps_of, to_reverse


def oldest_first(frame: DataFrame, rows_count_by_file: bool, name: str, warnings: list[str]) -> DataFrame:
    """A sample of the first rows spares most logs the shuffle that the full check takes."""
    rows = frame.where(F.col(PROBLEM).isNull()).select(FILE, SPLIT, ROW, KEY, ID, TIME)
    heads = rows.where(F.col(ROW) < ROWS_A_TEXT_FILE) if rows_count_by_file else rows
    sample = to_arrow(heads.limit(SAMPLE_ROWS).coalesce(1)).to_pandas().sort_values([SPLIT, ROW])
    if not any(steps_of(*each[[KEY, ID, TIME]].to_numpy().T).newest_first for _, each in sample.groupby(FILE)):
        return frame

    by_user, by_row = Window.partitionBy(FILE, KEY).orderBy(SPLIT, ROW), Window.partitionBy(FILE, SPLIT).orderBy(ROW)
    time = F.col(TIME)
    own, overall = F.lag(TIME).over(by_user), F.lag(TIME).over(by_row)
    tied = (time == own) & (F.col(ID) != F.lag(ID).over(by_user))
    marks = dict(zip(Steps._fields, (time < own, time > own, time < overall, time > overall, tied)))
    counts = rows.withColumns(marks).groupBy(FILE).agg(*(F.count_if(mark).alias(mark) for mark in marks))
    files = to_reverse({row[0]: Steps(*row[1:]) for row in counts.collect()}, name, warnings)
    if not files:
        return frame
    sign = F.when(F.col(FILE).isin(files), -1).otherwise(1)
    return frame.withColumns({SPLIT: sign * F.col(SPLIT), ROW: sign * F.col(ROW)})
