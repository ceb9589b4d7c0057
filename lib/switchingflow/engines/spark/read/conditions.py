"""The user's conditions on a DataFrame, with the meaning that the local engine gives them."""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence

from pyspark.errors import AnalysisException, ParseException, PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from switchingflow.data.sequences import CONTEXT, TARGET
from switchingflow.engines.spark.read.fields import arrow_schema
from switchingflow.engines.spark.runtime import session
from switchingflow.engines.spark.runtime.compat import analyse
from switchingflow.engines.spark.runtime.connect import is_connect
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.io.conditions.mistakes import Mistake, refusal
from switchingflow.io.events import SCORING_CONDITIONS
from switchingflow.io.tables.columns import PREFIX
from switchingflow.options import ReadSettings

TRAINS, SCORED_AS = PREFIX + "trains", PREFIX + "scored_as"
ZONE = "spark.sql.session.timeZone"


def in_zone(frame: DataFrame, zone: str, texts: Sequence[str | None], build: Callable[[], DataFrame]) -> DataFrame:
    """Spark reads times in conditions by the session's zone, which may be neither the model's nor ours to keep."""
    from switchingflow.io.conditions.syntax import may_depend_on_zone  # its library is slow to import

    is_same = str(frame.sparkSession.conf.get(ZONE)).removeprefix("Etc/") == zone
    if is_same or not any(may_depend_on_zone(text, arrow_schema(frame)) for text in texts if text):
        return build()
    with session.configured(frame.sparkSession, {ZONE: zone}):
        built = build()  # a classic session binds the zone now, and a Connect server each time that it runs a query
        try:
            return built.localCheckpoint(eager=False) if is_connect(frame) else built
        except PySparkException:
            raise UserError(f"times in conditions are in {zone}; on this server, set {ZONE} to that too") from None


def checked(frame: DataFrame, text: str, option: str) -> Column:
    from switchingflow.io.conditions import explicit, syntax

    tree, sql = None, text
    with contextlib.suppress(Mistake, NeedsSpark):  # Spark may know what sqlglot does not
        tree = syntax.parsed(text)
    try:
        if tree is not None:
            syntax.check_account_names(tree, frame.columns)
            with contextlib.suppress(RecursionError):
                sql = explicit.for_spark(text, tree, arrow_schema(frame))
        analyse(frame.where(sql))
    except (AnalysisException, ParseException, Mistake) as error:
        cause = str(error).strip().splitlines()[0].split(" Did you mean")[0]
        raise refusal(option, text, frame.columns, cause) from None
    return F.expr(sql)


def _holds(frame: DataFrame, settings: ReadSettings, option: str) -> Column:
    try:
        return checked(frame, getattr(settings, option), option)
    except UserError:
        if frame.isEmpty():  # an input with no rows may lack the columns too
            return F.lit(False)
        raise


def _under(
    frame: DataFrame, settings: ReadSettings, options: Sequence[str], build: Callable[[], DataFrame]
) -> DataFrame:
    return in_zone(frame, settings.time_zone, [getattr(settings, option) for option in options], build)


def where_any(frame: DataFrame, settings: ReadSettings, options: Sequence[str]) -> DataFrame:
    def build() -> DataFrame:
        return frame.where(functools.reduce(operator.or_, (_holds(frame, settings, option) for option in options)))

    return _under(frame, settings, options, build)


def with_trains(frame: DataFrame, settings: ReadSettings) -> DataFrame:
    def build() -> DataFrame:
        return frame.withColumn(TRAINS, _holds(frame, settings, "train_where"))

    return _under(frame, settings, ["train_where"], build)


def with_scored_as(frame: DataFrame, settings: ReadSettings) -> DataFrame:
    """A row's role, or null."""

    def build() -> DataFrame:
        context = _holds(frame, settings, "context_where") if settings.context_where else F.lit(False)
        if settings.input_where:
            role = F.when(_holds(frame, settings, "input_where"), TARGET).when(context, CONTEXT)
        else:
            role = F.when(context, CONTEXT).otherwise(TARGET)
        return frame.withColumn(SCORED_AS, role)

    return _under(frame, settings, SCORING_CONDITIONS, build)


def with_uses(frame: DataFrame, settings: ReadSettings, needed: Sequence[str]) -> DataFrame:
    """The conditions as columns, for the census. One that is meant for another log is no mistake until it is used."""
    for add, options in ((with_trains, ["train_where"]), (with_scored_as, SCORING_CONDITIONS)):
        if any(getattr(settings, option) and option in (needed or options) for option in options):
            with contextlib.suppress(UserError):
                frame = add(frame, settings)
    return frame
