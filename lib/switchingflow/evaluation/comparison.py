"""Fits several models to a log on Spark, and measures each on planted or labelled outliers."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Unpack

import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from switchingflow.data.sequences import TARGET
from switchingflow.engine.outputs import Names
from switchingflow.errors import UserError
from switchingflow.evaluation import injection, measures
from switchingflow.models.base import log
from switchingflow.options import ReadSettings, Settings
from switchingflow.options.keywords import ComparisonOptions
from switchingflow.spark.columns import ACTION, KEY, PREFIX, ROLE, TIME, USER
from switchingflow.spark.phases import detector as detectors
from switchingflow.spark.phases.corpus import Cluster
from switchingflow.spark.phases.flags import Detection, detect
from switchingflow.spark.read.events import Events, events_of, for_scoring, for_training
from switchingflow.spark.read.frames import as_spark
from switchingflow.spark.runtime.compat import local_checkpoint, to_arrow

TEST_SHARE, TEST_EVENTS = 0.2, 200_000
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
        is_test = F.pmod(F.xxhash64(KEY), F.lit(100)) < 100 * TEST_SHARE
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
    test["time"] = (
        pd.to_datetime(test.time, unit="us", utc=True) if settings.inject == "timing" and not labels else test.time
    )
    if len(test) and labels:
        test = _labelled(test, labels, events.time is not None)
    elif len(test):
        test = injection.inject(test, settings.inject, settings.inject_rate, settings.seed, attributes=attributes)
    if test.empty or test.label.nunique() < 2:
        cause = "the labels mark none or all of them" if labels else f"no {settings.inject} could be planted in them"
        raise UserError(f"there are {len(test):,} events to evaluate on: {cause}")
    # The labels stay here; only the row's number travels with each event.
    rows = as_spark(test[["user", "time", "action", *attributes]].assign(row=range(len(test))), settings)
    rows = rows if test.time.dtype.kind == "M" else rows.withColumn("time", F.timestamp_micros("time"))
    reading = ReadSettings(
        time_col="time" if events.time else "none",
        order_col="row",
        attribute_cols=",".join(attributes) or None,
        exact_ids=True,
    )
    tables, alphas = [], sorted({*measures.ALPHAS, settings.alpha})
    for name, detection in detections_by_model(training, events_of(rows, reading), settings):
        if "per_user" in test:
            found = to_arrow(detection.users).to_pandas()
            truth = found.user.isin(test.user[test.label])
        else:
            found, truth = (
                to_arrow(detection.flags.select("row", "score", "p_value").orderBy("row")).to_pandas(),
                test.label,
            )
        tables.append(
            measures.detection_table(name, truth.to_numpy(), found.score.to_numpy(), found.p_value.to_numpy(), alphas)
        )
    return pd.concat(tables, ignore_index=True)


def compare_models(
    events: DataFrame | pd.DataFrame,
    models: Sequence[str],
    train: DataFrame | pd.DataFrame | None = None,
    **options: Unpack[ComparisonOptions],
) -> pd.DataFrame:
    """Plant outliers in a log, and measure how well each model finds them.

    Parameters
    ----------
    events : pandas.DataFrame or pyspark.sql.DataFrame
        The log.
    models : sequence of str
        Built-in names, or package.module:Class.
    train : pandas.DataFrame or pyspark.sql.DataFrame, optional
        The log to learn from; by default, the first four fifths of each user's events.
    **options
        Those of `find_outliers`, and `inject` and `inject_rate`.

    Returns
    -------
    pandas.DataFrame
        AUC, precision, recall, F1 and the realised false-positive rate, by model and alpha.

    Examples
    --------
    >>> import pandas as pd
    >>> steps = ["open", "check", "approve", "pay", "close"]
    >>> rows = [(case, time, step) for case in range(60) for time, step in enumerate(steps)]
    >>> log = pd.DataFrame(rows, columns=["user", "time", "action"])
    >>> table = compare_models(log.assign(user=log.user + 60), ["ngram", "bag"], train=log, window=1)
    >>> table.groupby("model").auc.first().idxmax()
    'ngram'
    """
    settings = Settings.of({**options, "models": ",".join(models)})
    everything = events_of(as_spark(events, settings), settings.reading)
    source = (
        events_of(as_spark(train, settings), settings.reading)
        if train is not None
        else everything
        if settings.train_where
        else None
    )
    return compare(for_scoring(everything), source and for_training(source), settings)
