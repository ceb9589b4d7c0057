"""Phase C on Spark: each user's input rows meet their history in one shuffle, and come back with the flag columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark import Accumulator
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.data.sequences import MEMORY, TARGET, offsets_of, ranges
from switchingflow.engine.detecting import EventFlagger, joined
from switchingflow.options import DecisionSettings
from switchingflow.spark.columns import FLAG_COLUMNS, ID, KEY, PREFIX, ROLE, TIME, USER, column
from switchingflow.spark.phases import packing
from switchingflow.spark.phases.detector import Detector
from switchingflow.spark.read.events import Events
from switchingflow.spark.runtime import worker
from switchingflow.spark.runtime.compat import data_type, to_arrow
from switchingflow.stats.fdr import benjamini_hochberg_cutoff

CHUNK_BYTES = 24 * 2**20
RARE = PREFIX + "rare"
STORED = {name: PREFIX + "stored_" + name for name in ("times", "actions", "notes")}


def flag_events(
    detector: Detector,
    events: Events,
    names: dict[str, str],
    settings: DecisionSettings,
    partitions: int | None,
    n_in_sample: Accumulator[int] | None = None,
) -> DataFrame:
    """The flags table, lazily. `names` gives each input column's name in it. Under `fdr`, apply `at_cutoff` next."""
    assert detector.calibration
    metadata, spark = detector.fitted.metadata, events.frame.sparkSession
    carried = {f"{PREFIX}{i}": name for i, name in enumerate(names)}
    rows = events.accepted.select(
        *(column(name).alias(plain) for plain, name in carried.items()), KEY, USER, ID, ROLE, *events.order
    )
    if detector.rare_actions is None:
        rows = rows.withColumn(RARE, F.lit(False))
    else:
        rows = rows.join(detector.rare_actions.select(F.col("action").alias(ID), F.lit(True).alias(RARE)), ID, "left")
    history = detector.history.select(
        F.col("user").alias(USER),
        F.col("key").alias(KEY),
        F.lit(MEMORY).alias(ROLE),
        *(F.col(old).alias(new) for old, new in STORED.items()),
    )
    if 10 * events.n_accepted < metadata.events:
        history = history.join(events.accepted.select(KEY).distinct(), KEY, "left_semi")
    partitions = packing.n_partitions(spark, events.n_accepted, partitions)
    both = (
        rows.unionByName(history, allowMissingColumns=True)
        .repartition(partitions, KEY)
        .sortWithinPartitions(KEY, USER, *events.order)
    )

    flagger = spark.sparkContext.broadcast(EventFlagger(detector.fitted.scorer, detector.calibration))
    timed, n_states, threshold = (
        metadata.timed and events.time is not None,
        detector.fitted.in_sample.states.shape[1],
        settings.fdr or settings.alpha,
    )

    def score(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in packing.whole_users(batches, CHUNK_BYTES):
            given = flagger.value
            worker.prepare()
            flagged, in_sample = _flag_table(table, given, list(carried), timed, n_states, threshold)
            if n_in_sample:
                n_in_sample.add(in_sample)
            yield from flagged

    fields = [T.StructField(plain, both.schema[plain].dataType) for plain in carried]
    schema = T.StructType(fields + [T.StructField(name, data_type(kind)) for name, kind in FLAG_COLUMNS.items()])
    scored = both.select(*carried, KEY, USER, ID, TIME, ROLE, RARE, *STORED.values()).mapInArrow(score, schema)
    return scored.select(*(F.col(plain).alias(names[name]) for plain, name in carried.items()), *FLAG_COLUMNS)


def _flag_table(
    table: pa.Table, flagger: EventFlagger, carried: list[str], timed: bool, n_states: int, threshold: float
) -> tuple[list[pa.RecordBatch], int]:
    """The flag rows, and how many of their events the model had counted."""
    is_stored = packing.numbers(table, ROLE) == MEMORY
    rows = table.drop_columns(list(STORED.values())).filter(~is_stored)
    roles = packing.numbers(rows, ROLE).astype(np.uint8)
    if not (roles == TARGET).any():
        return [], 0
    new = packing.histories_of(rows)
    stored = table.select(list(STORED.values())).rename_columns(list(STORED)).filter(is_stored)
    starts = packing.user_offsets(table[USER].combine_chunks())[:-1]
    n_stored, n_rows = (np.add.reduceat(mask, starts, dtype=np.int64) for mask in (is_stored, ~is_stored))
    history = packing.stored_histories(stored.filter(n_rows[n_stored > 0] > 0), n_stored[n_rows > 0] > 0, new, n_states)
    results = flagger(joined(history, new, roles, timed), threshold)

    vocabulary, rows = flagger.scorer.model.vocabulary, rows.filter(roles == TARGET)
    lengths = np.diff(offsets_of(roles == TARGET)[new.offsets])
    flagged, listed = results.p_value <= threshold, results.expected >= 0
    expected = pa.array(vocabulary.labels[results.expected[listed]], pa.string())
    is_rare = rows[RARE].fill_null(False).to_numpy()
    added = {
        "position": ranges(np.zeros_like(lengths), lengths),
        "score": results.score,
        "rank_p_value": results.rank_p_value,
        "p_value": results.p_value,
        "is_outlier": flagged,
        "environment": pa.array(results.environment, pa.int32(), mask=results.environment < 0),
        "expected": pa.ListArray.from_arrays(
            offsets_of(listed.sum(axis=1)).astype(np.int32), expected, mask=pa.array(~flagged)
        ),
        "reason": pa.array(results.reason, pa.string()),
        "new_user": np.repeat(np.diff(history.offsets) == 0, lengths),
        "new_action": (vocabulary.codes(new.ids[roles == TARGET]) == vocabulary.pooled) & ~is_rare,
    }
    batches = pa.table({name: rows[name] for name in carried} | added).to_batches(100_000)
    # Spark reads a sliced nested column from its start, so each batch gets buffers of its own.
    return [pa.concat_batches([batch]) for batch in batches], int(results.in_sample.sum())


def fdr_cutoff(flags: DataFrame, rate: float) -> float:
    """P-values take no more distinct values than the null samples have events, so their counts fit on the driver."""
    counts = to_arrow(flags.groupBy("p_value").count())
    return benjamini_hochberg_cutoff(counts["p_value"].to_numpy(), counts["count"].to_numpy(), rate)


def at_cutoff(flags: DataFrame, cutoff: float) -> DataFrame:
    """The flags at another p-value cutoff. Rows that were not flagged before have no `expected` or `reason`."""
    flagged = F.col("p_value") <= cutoff
    return flags.withColumns(
        {"is_outlier": flagged} | {name: F.when(flagged, F.col(name)) for name in ("expected", "reason")}
    )
