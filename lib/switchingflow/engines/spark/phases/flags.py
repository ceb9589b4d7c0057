"""Phase C on Spark: each user's input rows meet their history in one shuffle, and come back with the flag columns."""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow import progress
from switchingflow.data.rows import histories_of, numbers, user_offsets, whole_users
from switchingflow.data.sequences import MEMORY, TARGET
from switchingflow.engines.heap import return_memory
from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.phases import packing
from switchingflow.engines.spark.phases.findings import AtDriver, OnExecutors, Sent
from switchingflow.engines.spark.phases.silences import seen_in
from switchingflow.engines.spark.read.events import SparkEvents
from switchingflow.engines.spark.read.fields import field
from switchingflow.engines.spark.runtime import broadcasts
from switchingflow.engines.spark.runtime.compat import in_arrow, schema_of, to_arrow
from switchingflow.engines.spark.runtime.tasks import tasks_of
from switchingflow.engines.spark.tables import SparkTable
from switchingflow.errors import UserError
from switchingflow.feedback.rules import MATCHES, Rule
from switchingflow.findings.alerts.shortlist import Shortlist
from switchingflow.findings.block import Findings
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.findings.concluding import conclude
from switchingflow.findings.incidents import INCIDENT_COLUMNS, MOST_SERIOUS_FIRST
from switchingflow.findings.silences import as_incidents, silences
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.columns import ID, KEY, PREFIX, ROLE, TIME, USER
from switchingflow.options import Settings
from switchingflow.phases.detect.outputs import IGNORED_BY, USER_COLUMNS, Names
from switchingflow.store import history as codec
from switchingflow.store.outputs import Detection, changes_table
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import Table, WrittenTable

CHUNK_BYTES = 24 * 2**20
MOST_AT_DRIVER = 200_000  # events whose findings, of a few MB, cost less to fetch than one more job does
MOST_SENT = packing.BLOCK_EVENTS  # whose findings the driver has room for, as a worker has for one block's
BATCH_ROWS = 100_000
# The first row of a chunk also carries the chunk's FINDINGS, as one value that the JVM passes on unread.
RARE, FINDINGS, STORED = (PREFIX + name for name in ("rare", "findings", "stored"))


def detect(
    model: StoredModel,
    events: SparkEvents,
    names: Names,
    settings: Settings,
    rules: Sequence[Rule],
    keep: Callable[[DataFrame], DataFrame],
    folder: Location | None = None,
) -> Detection:
    """Scores the events once; `keep` says where the scored rows stay for the tables to be read from.

    They need not stay anywhere if they can go straight to their `folder`: the cutoff is known beforehand, and the
    findings are few enough to go to the driver.
    """
    detector = BlockDetector.of(model.fitted, model.flagger, events, settings, rules)
    return_memory()  # of the fit, which would come on top of the findings
    progress.begin("scoring", poll=tasks_of(events.frame.sparkSession))
    partitions = packing.n_partitions(events.frame.sparkSession, events.n_accepted, settings.partitions)
    findings: AtDriver | OnExecutors
    scored = None
    if folder and not settings.fdr and events.n_accepted <= MOST_SENT:
        sent = Sent(events.frame.sparkSession.sparkContext)
        _as_shown(_scored(model, events, names, detector, partitions, sent), names).write(folder)
        findings = AtDriver(sent.taken())
    else:
        scored = keep(_scored(model, events, names, detector, partitions))
        pickled = scored.select(FINDINGS).dropna()
        if events.n_accepted <= MOST_AT_DRIVER:
            findings = AtDriver(packing.unpickled(to_arrow(pickled).to_batches()))
        else:
            findings = OnExecutors(keep(pickled), partitions, keep)  # or each pass would read all scored rows
    found, changes = conclude(model.fitted, detector, settings.deciding, findings.total, events)
    if found["events"] != events.n_accepted:
        raise UserError(
            f"{events.name} had {events.n_accepted:,} events when it was counted and {found['events']:,} when it "
            "was scored; rerun once it has stopped changing"
        )
    cutoff, schema = found["p_value_cutoff"], _incident_schema(events, detector.carried.values())
    if scored is None:
        assert folder
        flags: Table = WrittenTable(folder)
    else:
        flags = _as_shown(
            at_cutoff(scored, cutoff, {name: name for name in names.added}) if settings.fdr else scored, names
        )
    silent = silences(model.fitted, events, functools.partial(seen_in, events, partitions), settings, rules)
    more = as_incidents(silent, in_arrow(schema), events.settings.time_zone)
    incidents = findings.sorted(
        lambda each: each.incidents_at(cutoff, changes), schema, MOST_SERIOUS_FIRST, found["flagged"], more
    )
    users = findings.table(lambda each: each.users_at(cutoff), schema_of(USER_COLUMNS))
    changed = changes_table(changes, in_arrow(schema).field("first_time").type)

    def user_days(empty: Shortlist) -> Shortlist:
        return findings.total(lambda each: each.user_days_at(cutoff, changes, empty), empty)

    return Detection(flags, incidents, users, changed, found, user_days, silent)


def _as_shown(scored: DataFrame, names: Names) -> SparkTable:
    own = (F.col(f"{PREFIX}{i}").alias(name) for i, name in enumerate(names.carried.values()))
    return SparkTable(scored.select(*own, *(F.col(name).alias(shown) for name, shown in names.added.items())))


def has_few_users(events: SparkEvents, model: StoredModel) -> bool:
    """Whether it pays to pick the input's users from the history before moving it."""
    return 10 * events.n_accepted < model.fitted.metadata.events


def _incident_schema(events: SparkEvents, carried: Iterable[str]) -> T.StructType:
    time = field(events.frame, events.time).kind if events.time and not events.date else T.StringType()
    fields = [*schema_of(INCIDENT_COLUMNS).fields, *(T.StructField(name, T.StringType()) for name in carried)]
    return T.StructType(
        [T.StructField(each.name, time) if each.name in ("first_time", "last_time") else each for each in fields]
    )


def _scored(
    model: StoredModel,
    events: SparkEvents,
    names: Names,
    detector: BlockDetector,
    partitions: int,
    sent: Sent | None = None,
) -> DataFrame:
    spark, carried = events.frame.sparkSession, {f"{PREFIX}{i}": name for i, name in enumerate(events.columns)}
    rows = events.accepted.select(
        *(column(name).alias(plain) for plain, name in carried.items()),
        KEY,
        USER,
        ID,
        ROLE,
        *events.order,
        *events.attributes.values(),
        *events.other_columns(),
        *(name for name in events.frame.columns if name.startswith(MATCHES)),
    )
    if isinstance(rare := model.rare_actions, SparkTable):
        rows = rows.join(rare.frame.select(F.col("action").alias(ID), F.lit(True).alias(RARE)), ID, "left")
    assert isinstance(model.history, SparkTable)
    history = model.history.frame.select(
        F.col("user").alias(USER),
        F.col("key").alias(KEY),
        F.lit(MEMORY).alias(ROLE),
        packing.in_one_value().alias(STORED),
    )
    if has_few_users(events, model):
        history = history.join(events.accepted.select(KEY).distinct(), KEY, "left_semi")
    both = (
        rows.unionByName(history, allowMissingColumns=True)
        .repartition(partitions, KEY)
        .sortWithinPartitions(KEY, USER, *events.order)
    )
    shared, widths = broadcasts.send_any_way(spark, detector), model.widths

    def score(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with broadcasts.using(shared) as given:
            for number, table in enumerate(whole_users(batches, CHUNK_BYTES)):
                send = functools.partial(sent.add, number) if sent else None
                yield from _flag_table(table, given, carried, widths, send)

    added = schema_of(names.types | {FINDINGS: "binary"})
    schema = T.StructType([*(T.StructField(plain, both.schema[plain].dataType) for plain in carried), *added])
    return both.drop(*(name for name in events.order if name != TIME)).mapInArrow(score, schema)


def _flag_table(
    table: pa.Table,
    detector: BlockDetector,
    carried: dict[str, str],
    widths: codec.Widths,
    send: Callable[[Findings], None] | None,
) -> list[pa.RecordBatch]:
    is_stored = numbers(table, ROLE) == MEMORY
    rows = table.drop_columns(STORED).filter(~is_stored)
    is_target = numbers(rows, ROLE) == TARGET
    if not is_target.any():
        return []
    new = histories_of(rows)
    starts = user_offsets(table[USER].combine_chunks())[:-1]
    n_stored, n_rows = (np.add.reduceat(mask, starts, dtype=np.int64) for mask in (is_stored, ~is_stored))
    stored = table[STORED].take(np.flatnonzero(is_stored)[n_rows[n_stored > 0] > 0])
    history = codec.from_joined(stored, n_stored[n_rows > 0] > 0, new.users, new.keys, widths)
    is_rare = rows[RARE].fill_null(False).to_numpy() if RARE in rows.column_names else np.zeros(len(rows), bool)
    own = rows.select(list(carried))
    flags, findings = detector(rows, new, history, is_rare, own.rename_columns(list(carried.values())).take)
    own = own if is_target.all() else own.filter(is_target)
    pickled = send(findings) if send else pickle.dumps(findings)
    in_first_row = pa.concat_arrays([pa.array([pickled], pa.binary()), pa.nulls(len(own) - 1, pa.binary())])
    batches = pa.table(dict(zip(carried, own.columns)) | flags | {FINDINGS: in_first_row}).to_batches(BATCH_ROWS)
    # Spark reads a sliced nested column from its start, so each batch gets buffers of its own.
    return [pa.concat_batches([batch]) for batch in batches]


def at_cutoff(flags: DataFrame, cutoff: float, columns: Mapping[str, Any]) -> DataFrame:
    """See `method.findings.at_cutoff`."""
    within = F.col("p_value") <= cutoff
    flagged = within & F.col(IGNORED_BY).isNull() if IGNORED_BY in columns else within
    explanations = [name for name in ("expected", "reason", columns.get("kind")) if name]
    return flags.withColumns({"is_outlier": flagged} | {name: F.when(within, F.col(name)) for name in explanations})
