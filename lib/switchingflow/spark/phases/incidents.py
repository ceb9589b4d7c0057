"""Neighbouring flags as one row that a person can act on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from switchingflow.spark.columns import column
from switchingflow.spark.read.fields import field
from switchingflow.spark.read.ids import Spelling, as_text
from switchingflow.stats.users import PENALTY

LONGEST_STEP = 3  # between the positions of two flags of one incident
SHOWN = ("position", "score", "p_value", "is_outlier", "expected", "reason", "new_action")


def under_plain_names(flags: DataFrame, names: Mapping[str, Any], spelling: Spelling) -> DataFrame:
    """A flags table's user, time, action and verdict. `names` is the summary's `columns`."""
    parts = [field(flags, names[part]).value for part in ("date", "time") if names.get(part)]
    nothing = F.lit(None).cast("string")
    time = F.concat_ws(" ", *(part.cast("string") for part in parts)) if len(parts) > 1 else [*parts, nothing][0]
    return flags.select(
        as_text(flags, names["user"], spelling).alias("user"),
        time.alias("time"),
        as_text(flags, names["action"], spelling).alias("action"),
        (column(names["kind"]) if "kind" in names else nothing).alias("kind"),
        *SHOWN,
    )


def incidents_of(flagged: DataFrame) -> DataFrame:
    """From flagged rows under plain names. The kind with the most severity speaks, through its strongest event."""
    in_order = Window.partitionBy("user").orderBy("position")
    opens = F.col("position") - F.lag("position").over(in_order) > LONGEST_STEP
    numbered = flagged.withColumn("opens", opens).withColumn("incident", F.count_if("opens").over(in_order))
    place = F.struct("position", "time")
    by_kind = numbered.groupBy("user", "incident", "kind").agg(
        F.min(place).alias("first"),
        F.max(place).alias("last"),
        F.count("*").alias("events"),
        # Whole thousandths add up the same in any order.
        F.sum(F.round(1000 * F.greatest(-F.log("p_value") - PENALTY, F.lit(0.0))).cast("long")).alias("severity"),
        F.min(F.struct("p_value", (-F.col("score")).alias("rank"), "position", "action", "reason")).alias("strongest"),
    )
    whole = by_kind.groupBy("user", "incident").agg(
        F.min("first").alias("first"),
        F.max("last").alias("last"),
        F.sum("events").alias("events"),
        (F.sum("severity") / 1000).alias("severity"),
        F.min("strongest").alias("strongest"),
        F.min(F.struct((-F.col("severity")).alias("rank"), "strongest", "kind")).alias("main"),
    )
    return whole.select(
        "user",
        *(F.col(f"{end}.time").alias(f"{end}_time") for end in ("first", "last")),
        "main.kind",
        "events",
        "strongest.p_value",
        "main.strongest.action",
        "main.strongest.reason",
        "severity",
        (-F.col("strongest.rank")).alias("score"),
        "main.strongest.position",
        *(F.col(f"{end}.position").alias(f"{end}_position") for end in ("first", "last")),
    )


def most_serious_first() -> list[Column]:
    return [F.desc("severity"), F.desc("score"), F.asc("user"), F.asc("position")]


def most_suspicious_first(users: DataFrame) -> DataFrame:
    """The first release's users tables have no `score`."""
    return users.orderBy("p_value", F.desc("score" if "score" in users.columns else "stretch_score"), "user")
