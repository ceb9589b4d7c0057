"""Fits several models to a log, and measures each on planted outliers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from switchingflow.engines.base import Engine
from switchingflow.engines.frames import Frame, as_table, on_engine_for
from switchingflow.errors import warn
from switchingflow.evaluation import trials
from switchingflow.options import Settings
from switchingflow.options.keywords import ComparisonOptions


def compare_models(
    events: Frame,
    models: Sequence[str],
    train: Frame | None = None,
    **options: Unpack[ComparisonOptions],
) -> pd.DataFrame:
    """Plant outliers in a log, and measure how well each model finds them.

    Parameters
    ----------
    events : a pandas, polars, Arrow or Spark table
        The log.
    models : sequence of str
        Built-in names, or package.module:Class.
    train : a pandas, polars, Arrow or Spark table, optional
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
    settings = Settings.of({**options, "models": models if isinstance(models, str) else ",".join(models)})

    def compare(engine: Engine) -> pd.DataFrame:
        everything = engine.events_of(as_table(events), settings.reading)
        earlier = None if train is None else engine.events_of(as_table(train), settings.reading)
        warn(everything.warnings)
        return trials.compare(engine, *trials.roles(everything, earlier, settings), settings)

    return on_engine_for([events, train], settings, compare)
