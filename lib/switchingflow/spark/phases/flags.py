"""Phase C on Spark: each user's input rows meet their history in one shuffle, and come back with the flag columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow import progress
from switchingflow.data.sequences import MEMORY, TARGET, offsets_of
from switchingflow.errors import UserError
from switchingflow.method import summary
from switchingflow.method.detecting import EventFlagger
from switchingflow.method.outputs import FLAG_COLUMNS, IN_SAMPLE_CELLS, USER_COLUMNS, Names, flag_block
from switchingflow.options import DecisionSettings
from switchingflow.spark.columns import ID, KEY, PREFIX, ROLE, TIME, USER, column
from switchingflow.spark.phases import packing
from switchingflow.spark.phases.detector import Detector
from switchingflow.spark.read.events import Events
from switchingflow.spark.runtime import broadcasts
from switchingflow.spark.runtime.compat import schema_of, to_arrow
from switchingflow.spark.runtime.tasks import tasks_of

CHUNK_BYTES = 24 * 2**20
RARE, CELL, USERS, STORED = (PREFIX + name for name in ("rare", "cell", "users", "stored"))
# The first row of a chunk also carries the chunk's users table, with each user's p-values that may be flagged.
USER_FIELDS = USER_COLUMNS | {"p_values": "array<double>"}


class Detection(NamedTuple):
    flags: DataFrame
    users: DataFrame
    summary: dict[str, Any]


class Task(NamedTuple):
    """What scoring a block needs."""

    flagger: EventFlagger
    carried: list[str]
    attributes: dict[str, str]  # the working column of each
    widths: tuple[int, int]
    timed: bool
    cutoff: float


def detect(
    detector: Detector,
    events: Events,
    names: Names,
    settings: DecisionSettings,
    partitions: int | None,
    keep: Callable[[DataFrame], DataFrame],
) -> Detection:
    """Scores the events once; `keep` says where the scored rows stay for the tables to be read from."""
    fitted, calibration = detector.fitted, detector.calibration
    assert calibration
    progress.begin("scoring", poll=tasks_of(events.frame.sparkSession))
    scored = keep(_scored(detector, events, summary.explained_up_to(calibration, settings), partitions))
    cutoff = _fdr_cutoff(scored, detector, settings.fdr) if settings.fdr else settings.alpha
    scored = at_cutoff(scored, cutoff) if settings.fdr else scored

    within_alpha = (F.col("p_value") <= settings.alpha).alias("within_alpha")
    # Rounded up to the cutoff over a power of two, which bounds the rows for the driver.
    p_value = F.when(F.col("is_outlier"), cutoff / F.pow(2, F.floor(F.log2(cutoff / F.col("p_value"))))).alias(
        "p_value"
    )
    tallies = to_arrow(scored.groupBy(F.col(CELL).alias("cell"), "kind", p_value, within_alpha).count())
    found = summary.of_detection(fitted, calibration, settings, cutoff, tallies, events.time is not None)
    if found["events"] != events.n_accepted:
        raise UserError(
            f"{events.name} had {events.n_accepted:,} events when it was counted and {found['events']:,} when it "
            "was scored; rerun once it has stopped changing"
        )

    flags = scored.select(
        *(F.col(f"{PREFIX}{i}").alias(name) for i, name in enumerate(names.carried.values())),
        *(F.col(name).alias(shown) for name, shown in names.added.items()),
    )
    users = packing.unwrapped(scored.select(USERS).dropna(), schema_of(USER_FIELDS))
    n_flags = F.size(F.filter("p_values", lambda p_value: p_value <= cutoff)).cast("long")
    return Detection(flags, users.withColumn("flags", n_flags).drop("p_values"), found)


def _scored(detector: Detector, events: Events, cutoff: float, partitions: int | None) -> DataFrame:
    assert detector.calibration
    metadata, spark = detector.fitted.metadata, events.frame.sparkSession
    if len(events.attributes) != metadata.shape.n_attributes:
        fitted_with = (
            f"--attribute-cols {metadata.reading.attribute_cols}"
            if metadata.shape.n_attributes
            else "no --attribute-cols"
        )
        raise UserError(f"the model was fitted with {fitted_with}; name as many, in that order, or fit again")
    carried = {f"{PREFIX}{i}": name for i, name in enumerate(events.columns)}
    rows = events.accepted.select(
        *(column(name).alias(plain) for plain, name in carried.items()),
        KEY,
        USER,
        ID,
        ROLE,
        *events.order,
        *events.attributes.values(),
        *packing.hashed_attributes(events),
    )
    if detector.rare_actions is not None:
        rows = rows.join(detector.rare_actions.select(F.col("action").alias(ID), F.lit(True).alias(RARE)), ID, "left")
    history = detector.history.select(
        F.col("user").alias(USER),
        F.col("key").alias(KEY),
        F.lit(MEMORY).alias(ROLE),
        packing.in_one_value().alias(STORED),
    )
    if 10 * events.n_accepted < metadata.events:
        history = history.join(events.accepted.select(KEY).distinct(), KEY, "left_semi")
    partitions = packing.n_partitions(spark, events.n_accepted, partitions)
    both = (
        rows.unionByName(history, allowMissingColumns=True)
        .repartition(partitions, KEY)
        .sortWithinPartitions(KEY, USER, *events.order)
    )

    flagger, timed = (
        EventFlagger(detector.fitted.scorer, detector.calibration),
        metadata.timed and events.time is not None,
    )
    task = broadcasts.send(
        spark, Task(flagger, list(carried), events.attributes, detector.fitted.widths, timed, cutoff)
    )

    def score(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with broadcasts.using(task) as given:
            for table in packing.whole_users(batches, CHUNK_BYTES):
                yield from _flag_table(table, given)

    added = schema_of(FLAG_COLUMNS | {CELL: "int", USERS: "binary"})
    schema = T.StructType([*(T.StructField(plain, both.schema[plain].dataType) for plain in carried), *added])
    return both.drop(*(name for name in events.order if name != TIME)).mapInArrow(score, schema)


def _flag_table(table: pa.Table, task: Task) -> list[pa.RecordBatch]:
    is_stored = packing.numbers(table, ROLE) == MEMORY
    rows = table.drop_columns(STORED).filter(~is_stored)
    roles = packing.numbers(rows, ROLE).astype(np.uint8)
    if not (roles == TARGET).any():
        return []
    new = packing.histories_of(rows)
    starts = packing.user_offsets(table[USER].combine_chunks())[:-1]
    n_stored, n_rows = (np.add.reduceat(mask, starts, dtype=np.int64) for mask in (is_stored, ~is_stored))
    stored = table[STORED].take(np.flatnonzero(is_stored)[n_rows[n_stored > 0] > 0])
    history = packing.stored_histories(stored, n_stored[n_rows > 0] > 0, new.users, new.keys, task.widths)

    rows = rows if (roles == TARGET).all() else rows.filter(roles == TARGET)
    is_rare = rows[RARE].fill_null(False).to_numpy() if RARE in rows.column_names else np.zeros(len(rows), bool)
    texts = {name: rows[own] for name, own in task.attributes.items()}
    flags, cells, users = flag_block(task.flagger, history, new, roles, task.timed, task.cutoff, is_rare, texts)
    p_values = pa.ListArray.from_arrays(
        offsets_of(users["flags"]).astype(np.int32), flags["p_value"][flags["is_outlier"]]
    )
    in_first_row = pa.concat_arrays(
        [pa.array([packing.wrapped(pa.table(users | {"p_values": p_values}))]), pa.nulls(len(rows) - 1, pa.binary())]
    )
    batches = pa.table(
        {name: rows[name] for name in task.carried} | flags | {CELL: cells, USERS: in_first_row}
    ).to_batches(100_000)
    # Spark reads a sliced nested column from its start, so each batch gets buffers of its own.
    return [pa.concat_batches([batch]) for batch in batches]


def _fdr_cutoff(scored: DataFrame, detector: Detector, rate: float) -> float:
    """Scores are compared on a grid, so the distinct p-values are few enough for the driver."""
    assert detector.calibration
    in_sample = F.col(CELL).isin(IN_SAMPLE_CELLS.tolist())
    counts = to_arrow(scored.groupBy("p_value").agg(F.count("*"), F.count_if(in_sample)))
    p_values, n_events, n_in_sample = (values.to_numpy() for values in counts.columns)
    return summary.fdr_cutoff(detector.calibration, p_values, n_events, int(n_in_sample.sum()), rate)


def at_cutoff(flags: DataFrame, cutoff: float, kind: str | None = "kind") -> DataFrame:
    """The flags at another p-value cutoff. Rows that were not flagged before have no explanation.

    `kind` is what the table calls that column; those of format 1 have none.
    """
    flagged = F.col("p_value") <= cutoff
    explanations = [name for name in ("expected", "reason", kind) if name]
    return flags.withColumns({"is_outlier": flagged} | {name: F.when(flagged, F.col(name)) for name in explanations})
