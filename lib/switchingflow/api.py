"""The short way from a DataFrame to flags. Spark is imported only where it is needed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow import progress
from switchingflow.errors import left_out, warn
from switchingflow.local.detector import LocalDetector
from switchingflow.local.reading import NeedsSpark, events_of
from switchingflow.method.outputs import FLAG_COLUMNS, Names
from switchingflow.options import Settings, normalised
from switchingflow.options.keywords import DetectorOptions, check_keywords

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

ROW = "pandas row"


@overload
def find_outliers(
    events: DataFrame, train: DataFrame | pd.DataFrame | None = None, **options: Unpack[DetectorOptions]
) -> DataFrame: ...
@overload
def find_outliers(
    events: pd.DataFrame, train: DataFrame | pd.DataFrame | None = None, **options: Unpack[DetectorOptions]
) -> pd.DataFrame: ...
@progress.shown()
def find_outliers(events: Any, train: Any = None, **options: Unpack[DetectorOptions]) -> Any:
    """Fit, calibrate, and return the events with the flag columns.

    pandas tables are done in this process, with no Java, and get the flags that Spark would give.

    Parameters
    ----------
    events : pandas.DataFrame or pyspark.sql.DataFrame
        One row per event, with a user, an action and usually a time.
    train : pandas.DataFrame or pyspark.sql.DataFrame, optional
        The log to learn from; by default, the events themselves.
    **options
        Any reading or model option of docs/options.md, and `alpha`, `fdr` and `partitions`.

    Returns
    -------
    pandas.DataFrame or pyspark.sql.DataFrame
        Of the kind given; a pandas one keeps its order and index. docs/output.md lists the added columns.

    Raises
    ------
    UserError
        If an option or the input has a mistake.

    Examples
    --------
    >>> import pandas as pd
    >>> steps = ["open", "check", "approve", "pay", "close"]
    >>> rows = [(case, time, step) for case in range(60) for time, step in enumerate(steps)]
    >>> log = pd.DataFrame(rows, columns=["user", "time", "action"])
    >>> log.loc[7, "action"] = "open"
    >>> flags = find_outliers(log, environments=2, sweeps=4)
    >>> int(flags.score.idxmax()), bool(flags.is_outlier[7])
    (7, True)
    """
    check_keywords(normalised(options))
    settings = Settings.of(options)
    if isinstance(events, pd.DataFrame) and (train is None or isinstance(train, pd.DataFrame)):
        try:
            return _with_columns(events, _in_process(events, train, settings))
        except NeedsSpark as cause:
            cause.check_spark()
    return _on_spark(events, train, settings, options)


def _in_process(table: pd.DataFrame, train: pd.DataFrame | None, settings: Settings) -> pd.DataFrame:
    """The added columns, by the number of each row."""
    events = events_of(table, settings.reading)
    if events.rows.empty and train is not None:
        raise NeedsSpark("inputs with no events")
    detector = LocalDetector.of(events if train is None else events_of(train, settings.reading), settings.fitting)
    flags, _, found = detector.detect(detector.flagger(settings.alpha), events, settings.deciding)
    rejections = (detector.fitted.metadata.rejected, events.problems.value_counts().to_dict())
    warn([*events.warnings, *found["warnings"], *(message for each in rejections for message in left_out(each))])
    unusable = pa.table({"reason": pa.array(events.problems, pa.string())})
    added = pa.concat_tables([flags, unusable], promote_options="default").to_pandas()
    return added.set_index(np.append(events.rows.row, events.problems.index).astype(np.int64))


def _on_spark(events: Any, train: Any, settings: Settings, options: DetectorOptions) -> Any:
    from switchingflow.spark.columns import column
    from switchingflow.spark.ml import OutlierDetector
    from switchingflow.spark.read.frames import as_spark
    from switchingflow.spark.runtime import compat

    compat.refuse_connect(events, train)
    is_pandas = isinstance(events, pd.DataFrame)
    frame = as_spark(events.assign(**{ROW: range(len(events))}) if is_pandas else events, settings)
    flags = OutlierDetector(**options).fit(frame if train is None else as_spark(train, settings)).transform(frame)
    if not is_pandas:
        return flags
    added = flags.select(column(ROW), *flags.columns[-len(FLAG_COLUMNS) :]).toDF(ROW, *FLAG_COLUMNS)
    return _with_columns(events, compat.to_arrow(added).to_pandas().set_index(ROW))


def _with_columns(events: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    names, added = Names.of([name for name in events.columns if isinstance(name, str)]), added.sort_index()
    columns = {names.added[name]: values.to_numpy() for name, values in added.items()}
    return events.iloc[added.index].rename(columns=names.carried).assign(**columns)
