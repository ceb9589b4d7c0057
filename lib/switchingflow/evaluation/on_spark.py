"""A comparison of models on Spark."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from switchingflow.data.sequences import TARGET
from switchingflow.errors import UserError
from switchingflow.evaluation import trials
from switchingflow.evaluation.trials import TEST_EVENTS, TEST_SHARE
from switchingflow.method.outputs import Names
from switchingflow.options import Settings
from switchingflow.progress import log
from switchingflow.spark.columns import ACTION, KEY, PREFIX, ROLE, TIME, USER
from switchingflow.spark.phases import detector as detectors
from switchingflow.spark.phases.corpus import Cluster
from switchingflow.spark.phases.flags import Detection, detect
from switchingflow.spark.read.events import Events, events_of, for_scoring, for_training
from switchingflow.spark.read.frames import as_spark
from switchingflow.spark.runtime.compat import local_checkpoint, to_arrow

PLACE, LENGTH = PREFIX + "place", PREFIX + "length"
TRUE, FALSE = ("true", "1", "yes", "t", "y"), ("false", "0", "no", "f", "n")


def detections_by_model(training: Events, events: Events, settings: Settings) -> Iterator[tuple[str, Detection]]:
    """Each table is valid until the next is asked for."""
    for name in map(str.strip, settings.models.split(",")):
        log.info("evaluating %s", name)
        cluster = Cluster(events.frame.sparkSession)
        try:
            detector = detectors.fit(
                cluster, training, settings.fitting.replace(model=name), settings.spark
            ).calibrated(settings.fitting, settings.alpha)
            yield (
                name,
                detect(
                    detector, events, Names.of(events.columns), settings.deciding, settings.partitions, local_checkpoint
                ),
            )
        finally:
            cluster.release()


def _split(events: Events, complete: bool) -> tuple[Events, Events]:
    """The first four fifths of each user's events, and the rest; finished cases stay whole."""
    if complete:
        is_test = F.pmod(F.shiftright(KEY, 32), F.lit(100)) < 100 * TEST_SHARE
        return events.replace(events.frame.where(~is_test)), events.replace(events.frame.where(is_test))
    user = Window.partitionBy(USER)
    frame = events.accepted.withColumns(
        {PLACE: F.row_number().over(user.orderBy(*events.order)), LENGTH: F.count("*").over(user)}
    )
    if events.time is None:
        frame, events = frame.withColumn(TIME, F.col(PLACE).cast("long")), dataclasses.replace(events, time=PLACE)
    is_late = F.col(PLACE) > F.ceil((1 - TEST_SHARE) * F.col(LENGTH))
    return events.replace(frame.where(~is_late)), events.replace(frame.where(is_late))


def _sample(events: Events) -> pd.DataFrame:
    """Whole users, about TEST_EVENTS events at most, in order."""
    share = TEST_EVENTS / max(events.n_accepted, 1)
    rows = events.accepted.where((F.col(ROLE) == TARGET) & (F.pmod(KEY, F.lit(10**6)) < share * 10**6))
    rows = rows.orderBy(USER, *events.order).limit(5 * TEST_EVENTS)
    return to_arrow(
        rows.select(
            F.col(USER).alias("user"),
            F.col(TIME).alias("time"),
            F.col(ACTION).alias("action"),
            *(F.col(own).alias(f"attribute {i}") for i, own in enumerate(events.attributes.values())),
        )
    ).to_pandas()


def _are_per_user(found: pd.DataFrame, labels: Events, test: pd.DataFrame) -> bool:
    return labels.time is None and found.user.is_unique and not test.user.is_unique


def _labelled(test: pd.DataFrame, labels: Events, timed: bool) -> pd.DataFrame:
    """Labels match by user and time, and tied ones in order; without times, one a user labels the user."""
    users = labels.frame.sparkSession.createDataFrame([(user,) for user in test.user.unique()], f"{USER} string")
    rows = labels.accepted.join(users, USER, "left_semi").orderBy(USER, *labels.order)
    found = to_arrow(
        rows.select(F.col(USER).alias("user"), F.col(TIME).alias("time"), F.lower(ACTION).alias("label"))
    ).to_pandas()
    odd = found.label[~found.label.isin(TRUE + FALSE)]
    if len(odd):
        raise UserError(f"labels must be true or false (or 1 or 0), not {odd.iloc[0]!r}")
    if _are_per_user(found, labels, test):
        return test.assign(label=test.user.isin(found.user[found.label.isin(TRUE)]), per_user=True)
    if timed != (labels.time is not None):
        raise UserError("the labels table and the input must both have a time column, or neither")
    left, right = (each.assign(tie=each.groupby(["user", "time"]).cumcount()) for each in (test, found))
    merged = left.merge(right, "left", ["user", "time", "tie"])
    return test.assign(label=merged.label.isin(TRUE).to_numpy())


def compare(events: Events, training: Events | None, settings: Settings, labels: Events | None = None) -> pd.DataFrame:
    """With no training events, labelled input is its own history, and other input is split in time."""
    events.check_rejected()
    if settings.cross_fit is None:
        settings = settings.replace(cross_fit=training is None and labels is not None)
    if training is None:
        training, events = (events, events) if labels else _split(events, settings.complete)
    test = _sample(events)
    attributes = list(test.columns[3:])
    test = (
        trials.checked(_labelled(test, labels, events.time is not None), "the labels mark none or all of them")
        if labels and len(test)
        else trials.planted(test, settings)
    )
    rows = as_spark(trials.unlabelled(test, attributes), settings)
    planted = events_of(rows, trials.reading(attributes, events.time is not None))
    tables = []
    for name, found in detections_by_model(training, planted, settings):
        table = found.users if "per_user" in test else found.flags.select("row", "score", "p_value").orderBy("row")
        tables.append(trials.measured(name, test, to_arrow(table).to_pandas(), settings.alpha))
    return pd.concat(tables, ignore_index=True)


def compare_frames(
    events: DataFrame | pd.DataFrame, train: DataFrame | pd.DataFrame | None, settings: Settings
) -> pd.DataFrame:
    everything = events_of(as_spark(events, settings), settings.reading)
    source = (
        events_of(as_spark(train, settings), settings.reading)
        if train is not None
        else everything
        if settings.train_where
        else None
    )
    return compare(for_scoring(everything), source and for_training(source), settings)
