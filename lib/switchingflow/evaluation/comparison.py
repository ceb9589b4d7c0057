"""Fits several models to a log, and measures each on planted outliers."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from switchingflow.errors import warn
from switchingflow.evaluation import trials
from switchingflow.evaluation.trials import TEST_EVENTS, TEST_SHARE
from switchingflow.local.detector import LocalDetector
from switchingflow.local.reading import Events, NeedsSpark, events_of, hashed
from switchingflow.options import Settings
from switchingflow.options.keywords import ComparisonOptions

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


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
    if isinstance(events, pd.DataFrame) and (train is None or isinstance(train, pd.DataFrame)) and not settings.master:
        try:
            return _in_process(
                events_of(events, settings.reading),
                None if train is None else events_of(train, settings.reading),
                settings,
            )
        except NeedsSpark as cause:
            cause.check_spark()
    from switchingflow.evaluation.on_spark import compare_frames

    return compare_frames(events, train, settings)


def _split(events: Events, complete: bool) -> tuple[Events, Events]:
    """The first four fifths of each user's events, and the rest; finished cases stay whole."""
    rows, by_user = events.rows, events.rows.groupby("user", sort=False).row
    if complete:
        is_late = (hashed(rows.user) >> 32) % 100 < 100 * TEST_SHARE
    else:
        place = by_user.cumcount() + 1
        is_late = place > np.ceil((1 - TEST_SHARE) * by_user.transform("size"))
        events, rows = dataclasses.replace(events, timed=True), rows if events.timed else rows.assign(time=place)
    return dataclasses.replace(events, rows=rows[~is_late]), dataclasses.replace(events, rows=rows[is_late])


def _in_process(events: Events, training: Events | None, settings: Settings) -> pd.DataFrame:
    warn(events.warnings)
    if training is None:
        training, events = _split(events, settings.complete)
    is_drawn = hashed(events.rows.user) % 10**6 < TEST_EVENTS / max(len(events.rows), 1) * 10**6
    test = trials.planted(
        events.rows[is_drawn].head(5 * TEST_EVENTS).drop(columns="row").reset_index(drop=True), settings
    )
    planted = events_of(
        trials.unlabelled(test, events.attribute_columns), trials.reading(events.attribute_columns, events.timed)
    )
    tables = []
    for name in map(str.strip, settings.models.split(",")):
        detector = LocalDetector.of(training, settings.fitting.replace(model=name, cross_fit=bool(settings.cross_fit)))
        found = detector.detect(detector.flagger(settings.alpha), planted, settings.deciding).flags
        tables.append(
            trials.measured(name, test, found.take(np.argsort(planted.rows.row.to_numpy())).to_pandas(), settings.alpha)
        )
    return pd.concat(tables, ignore_index=True)
