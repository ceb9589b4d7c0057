"""The user's conditions on a DataFrame."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from switchingflow.data.sequences import CONTEXT, TARGET
from switchingflow.engines.spark.columns import (
    PREFIX,
)
from switchingflow.engines.spark.runtime.compat import analyse
from switchingflow.errors import UserError
from switchingflow.io.conditions.mistakes import refusal
from switchingflow.io.events import SCORING_CONDITIONS
from switchingflow.options import ReadSettings

TRAINS, SCORED_AS = PREFIX + "trains", PREFIX + "scored_as"


def condition(frame: DataFrame, settings: ReadSettings, option: str) -> Column:
    text = getattr(settings, option)
    try:
        analyse(frame.where(text))
    except AnalysisException as error:
        if frame.isEmpty():
            return F.lit(False)
        cause = str(error).strip().splitlines()[0].split(" Did you mean")[0]
        raise refusal(option, text, frame.columns, cause) from None
    return F.expr(text)


def trains(frame: DataFrame, settings: ReadSettings) -> Column:
    return condition(frame, settings, "train_where")


def scored_as(frame: DataFrame, settings: ReadSettings) -> Column:
    """A row's role, or null."""
    context = condition(frame, settings, "context_where") if settings.context_where else F.lit(False)
    if settings.input_where:
        return F.when(condition(frame, settings, "input_where"), TARGET).when(context, CONTEXT)
    return F.when(context, CONTEXT).otherwise(TARGET)


def with_uses(frame: DataFrame, settings: ReadSettings, needed: Sequence[str]) -> DataFrame:
    """The conditions as columns, for the census. One that is meant for another log is no mistake until it is used."""
    for name, rule, options in ((TRAINS, trains, ["train_where"]), (SCORED_AS, scored_as, SCORING_CONDITIONS)):
        if any(getattr(settings, option) and option in (needed or options) for option in options):
            with contextlib.suppress(UserError):
                frame = frame.withColumn(name, rule(frame, settings))
    return frame
