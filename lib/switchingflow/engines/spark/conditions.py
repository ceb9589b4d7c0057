"""The user's conditions on a DataFrame, with the meaning that the local engine gives them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence

from pyspark.errors import AnalysisException, ParseException, PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from switchingflow.engines.spark.columns import arrow_schema
from switchingflow.engines.spark.runtime import session
from switchingflow.engines.spark.runtime.compat import analyse
from switchingflow.engines.spark.runtime.connect import is_connect
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.io.conditions.mistakes import Mistake, refusal
from switchingflow.reading.rows import Conditions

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


def with_conditions(frame: DataFrame, conditions: Conditions, zone: str) -> DataFrame:
    def build() -> DataFrame:
        return frame.withColumns({name: checked(frame, text, option) for name, (option, text) in conditions.items()})

    try:
        return in_zone(frame, zone, [text for _, text in conditions.values()], build)
    except UserError:
        if not frame.isEmpty():
            raise
    return frame.withColumns(dict.fromkeys(conditions, F.lit(False)))


def with_matches(
    frame: DataFrame, name: str, condition: str, zone: str, column: str, cases: Mapping[int, str | None]
) -> DataFrame:
    first, *others = (F.lit(value).cast("string") for value in cases.values())
    frame = frame.withColumns({name: F.lit(0), column: first})

    def build() -> DataFrame:
        holds, rows = checked(frame, condition, "ignore"), frame
        for key, following in zip(cases, [*others, first]):  # each step also sets the column for the next
            rows = rows.withColumns({name: F.col(name) + F.when(holds, key).otherwise(0), column: following})
        return rows.drop(column)

    return in_zone(frame, zone, [condition], build)
