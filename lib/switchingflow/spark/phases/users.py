"""The users table, and the counts for the summary, in one pass over the flags."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark import Accumulator, AccumulatorParam
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from switchingflow.data.vocabulary import Vocabulary
from switchingflow.engine import groups
from switchingflow.spark.columns import ID, KEY, USER
from switchingflow.spark.phases import packing
from switchingflow.spark.runtime import worker
from switchingflow.stats.users import UserNull, stretches

SCHEMA = (
    "user string, events long, flags long, stretch_start long, stretch_end long, stretch_score "
    "double, p_value double, new_user boolean"
)
# Events by (length band, popularity band, new user, new action, flagged).
CUBE = (len(groups.LENGTH_BANDS), len(groups.POPULARITY_BANDS), 2, 2, 2)
CHUNK_BYTES = 32 * 2**20


class _Sum(AccumulatorParam):
    def zero(self, value: np.ndarray) -> np.ndarray:
        return np.zeros_like(value)

    def addInPlace(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left + right


def users_table(
    flags: DataFrame, user: Column, action: Column, vocabulary: Vocabulary, null: UserNull, partitions: int
) -> tuple[DataFrame, Accumulator[np.ndarray]]:
    """The table, lazily, and counts that fill as it is written: the flattened CUBE, then the number of users."""
    context = flags.sparkSession.sparkContext
    counts = context.accumulator(np.zeros(np.prod(CUBE) + 1, np.int64), _Sum())
    shared = context.broadcast((vocabulary, null))

    def summarise(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        vocabulary, null = shared.value
        worker.prepare()
        bands = groups.popularity_bands(vocabulary)
        for table in packing.whole_users(batches, CHUNK_BYTES):
            users = table[USER].combine_chunks()
            offsets = packing.user_offsets(users)
            starts, lengths = offsets[:-1], np.diff(offsets)
            p_values, ids, *marks = (
                packing.numbers(table, name) for name in ("p_value", ID, "new_user", "new_action", "is_outlier")
            )
            cells = np.ravel_multi_index(
                (np.repeat(groups.length_bands(lengths), lengths), bands[vocabulary.codes(ids)], *marks), CUBE
            )
            counts.add(np.append(np.bincount(cells, minlength=np.prod(CUBE)), len(lengths)))
            scores, firsts, lasts = stretches(offsets, p_values)
            n_flags = np.add.reduceat(marks[2].astype(np.int64), starts)
            columns = [
                users.take(starts),
                lengths,
                n_flags,
                firsts,
                lasts,
                scores,
                null.p_values(scores, lengths),
                marks[0][starts],
            ]
            yield pa.record_batch(columns, names=[field.split()[0] for field in SCHEMA.split(", ")])

    rows = flags.select(
        user.alias(USER),
        F.xxhash64(user).alias(KEY),
        F.xxhash64(action).alias(ID),
        "position",
        "p_value",
        "is_outlier",
        "new_user",
        "new_action",
    )
    return rows.repartition(partitions, KEY).sortWithinPartitions(KEY, USER, "position").drop(
        KEY, "position"
    ).mapInArrow(summarise, SCHEMA), counts
