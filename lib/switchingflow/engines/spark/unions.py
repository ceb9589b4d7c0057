"""Several DataFrames as one, with a column that says which each row came from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F


def labelled_union(frames: Sequence[DataFrame], name: str, labels: Sequence[Any]) -> DataFrame:
    """In order. A column that some lack is null there."""
    parts = [frame.withColumn(name, F.lit(label)) for frame, label in zip(frames, labels)]
    while len(parts) > 1:  # in pairs, since a year of days in a chain would overflow Spark's stack
        pairs = zip(parts[::2], parts[1::2])
        parts = [a.unionByName(b, allowMissingColumns=True) for a, b in pairs] + parts[len(parts) // 2 * 2 :]
    return parts[0]
