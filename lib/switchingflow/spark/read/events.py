"""Rows as events: the user, action and time of each, or the reason that it has none."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.data.sequences import CONTEXT, TARGET
from switchingflow.errors import UserError
from switchingflow.io.tables import PROBLEM, RAW
from switchingflow.io.xes import STANDARD_COLUMNS
from switchingflow.options import ReadSettings, flag
from switchingflow.spark.columns import (
    ACTION,
    DAY,
    FILE,
    ID,
    KEY,
    PREFIX,
    ROLE,
    ROW,
    SPLIT,
    TIME,
    USER,
    column,
    kept_names,
)
from switchingflow.spark.read import census, time_parts
from switchingflow.spark.read.fields import field, find_column, matching, renamed
from switchingflow.spark.read.ids import EXACT, Spelling, as_text, is_text, survey
from switchingflow.spark.read.instants import to_local
from switchingflow.spark.read.order import in_given_order
from switchingflow.spark.read.sources import Source, read_source
from switchingflow.spark.read.ties import oldest_first
from switchingflow.spark.read.times import as_number, from_local_nanoseconds, time_columns
from switchingflow.spark.runtime.compat import refuse_connect
from switchingflow.spark.runtime.storage import HadoopLocation

TRAINS, SCORED_AS = PREFIX + "trains", PREFIX + "scored_as"
SCORING_CONDITIONS = ["input_where", "context_where"]
TEXT_FORMATS = ("csv", "tsv", "jsonl", "xes", "xlsx")


@dataclass(frozen=True)
class Events:
    frame: DataFrame  # the input's columns, and the working ones
    columns: list[str]  # the input's
    user: str
    action: str
    time: str | None
    order: list[str]  # sorts one user's events
    name: str
    locations: list[HadoopLocation]
    warnings: list[str]
    settings: ReadSettings  # as given
    attributes: dict[str, str]  # the working column of each attribute column: its text, or null
    spelling: Spelling  # for `as_text`, to find the same ids in a table made from these rows
    date: str | None  # the column of days, if `time` holds only the time of day
    counted: pa.Table | None  # the census of these rows, if it is at hand
    has_many_actions: bool  # too many for a census

    def named(self, names: dict[str, str]) -> dict[str, Any]:
        """What the user, action and time are called in an output, given each input column's name there."""
        found = {"user": self.user, "action": self.action, "time": self.time} | (
            {"date": self.date} if self.date else {}
        )
        return {part: name and renamed(name, names) for part, name in found.items()}

    @property
    def accepted(self) -> DataFrame:
        return self.frame.where(F.col(PROBLEM).isNull())

    @property
    def unusable(self) -> DataFrame:
        return self.frame.where(F.col(PROBLEM).isNotNull() & (F.col(ROLE) == TARGET))

    @property
    def rejected(self) -> DataFrame:
        kept = kept_names(self.columns, ("reason", "raw"))
        return self.unusable.select(
            *(column(old).alias(new) for old, new in kept.items()),
            F.col(PROBLEM).alias("reason"),
            F.col(RAW).alias("raw"),
        )

    @cached_property
    def _census(self) -> pa.Table | None:
        return self.counted if self.counted is not None or self.has_many_actions else census.take(self.frame, [ROLE])

    @cached_property
    def by_action(self) -> pa.Table | None:
        """The `count` of the accepted rows by action, if the actions are few."""
        found = self._census
        return found if found is None else census.summed(found.filter(found[PROBLEM].is_null()), [ID, ACTION])

    @cached_property
    def tallies(self) -> dict[tuple[int, str | None], int]:
        if self._census is None:
            return {(role, problem): n for role, problem, n in self.frame.groupBy(ROLE, PROBLEM).count().collect()}
        return {
            (row[ROLE], row[PROBLEM]): row["count"] for row in census.summed(self._census, [ROLE, PROBLEM]).to_pylist()
        }

    @property
    def n_accepted(self) -> int:
        return self.tallies.get((TARGET, None), 0)

    @property
    def rejections(self) -> dict[str, int]:
        return dict(sorted((problem, n) for (role, problem), n in self.tallies.items() if problem and role == TARGET))

    def check_rejected(self) -> None:
        n_rejected, most = sum(self.rejections.values()), self.settings.max_rejected
        if n_rejected > most * (n_rejected + self.n_accepted):
            reasons = ", ".join(f"{problem}: {n:,}" for problem, n in self.rejections.items())
            named = [name for name in (self.user, self.action, self.date, self.time) if name]
            example = self.unusable.select(*(field(self.frame, name).value.cast("string") for name in named)).head()
            raise UserError(
                f"{n_rejected:,} of {n_rejected + self.n_accepted:,} rows of {self.name} "
                f"are unusable ({reasons}), such as "
                f"{dict(zip(named, example or ()))}; check the column and time options, or "
                f"raise --max-rejected above {most:g}"
            )

    def replace(self, frame: DataFrame, counted: pa.Table | None = None) -> Events:
        return dataclasses.replace(self, frame=frame, counted=counted)


def read_events(spark: SparkSession, path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> Events:
    """`needed` names the conditions under which rows will be used, so that a day's job reads only its days."""
    source = read_source(spark, path, settings, [settings.user_col, settings.action_col])
    options = (
        [option for option in needed if getattr(settings, option)] if needed and getattr(settings, needed[0]) else []
    )
    return _events(spark, source, path, settings, options)


def events_of(frame: DataFrame, settings: ReadSettings) -> Events:
    """Events from a DataFrame, whose own order stands for file order."""
    refuse_connect(frame)
    return _events(frame.sparkSession, Source(in_given_order(frame), "table"), "the DataFrame", settings)


def _events(spark: SparkSession, source: Source, name: str, given: ReadSettings, needed: Sequence[str] = ()) -> Events:
    settings, warnings = given, list(source.warnings)
    if source.kind == "seq":
        settings = settings.replace(user_col="user", action_col="action", time_col="none", order_col=None)
    frame = _no_rows(spark, settings) if source.frame is None else source.frame
    names = [each for each in frame.columns if each not in (FILE, SPLIT, ROW, PROBLEM, RAW)]
    if any(each.startswith(PREFIX) for each in names):
        raise UserError(f"column names that start with {PREFIX} are reserved; rename them in {name}")
    if PROBLEM not in frame.columns:
        frame = frame.withColumns({each: F.lit(None).cast("string") for each in (PROBLEM, RAW)})
    settings = _with_standard_columns(frame, settings)
    user, action = (find_column(frame, getattr(settings, option), option) for option in ("user_col", "action_col"))

    by_day = any(DAY in getattr(settings, option) for option in needed)
    frame = frame if by_day else _only_needed(frame, settings, needed)
    time, date, micros, ties = _times(frame, source, name, settings, warnings)
    if settings.order_col:
        order = field(frame, find_column(frame, settings.order_col, "order_col"))
        ties += [as_number(F.trim(order.value)), order.value] if isinstance(order.kind, T.StringType) else [order.value]
    tie_columns = {f"{PREFIX}tie{i}": value for i, value in enumerate(ties)}
    frame = frame.withColumns({TIME: micros} | tie_columns)
    if any(DAY in (text or "") for text in (settings.train_where, settings.input_where, settings.context_where)):
        frame = _with_day(frame, time, name, settings, warnings)
    frame = _only_needed(frame, settings, needed) if by_day else frame
    if time and source.locations and (date or isinstance(field(frame, time).kind, T.StringType)):
        frame = frame.persist(StorageLevel.DISK_ONLY)  # parsing times costs more than reading them back

    attributes = {
        find_column(frame, each, "attribute_cols"): f"{PREFIX}attribute{i}"
        for i, each in enumerate(settings.attributes)
    }
    if len(attributes.keys() - {user, action, time}) < len(settings.attributes):
        raise UserError("--attribute-cols must name each column once, and not the user, action or time")
    ids = {USER: user, ACTION: action} | {working: each for each, working in attributes.items()}
    frame, spelling, doubts, counted = _identified(_with_uses(frame, settings, needed), ids, settings.exact_ids)
    if time and not settings.order_col:
        frame = oldest_first(frame, source.kind in TEXT_FORMATS, name, warnings)
    order_by = [TIME, *tie_columns, FILE, SPLIT, ROW]
    return Events(
        frame,
        names,
        user,
        action,
        time,
        order_by,
        name,
        source.locations,
        warnings + doubts,
        given,
        attributes,
        spelling,
        date,
        counted if spelling == EXACT else None,
        counted is None,
    )


def _with_ids(frame: DataFrame, ids: dict[str, str], spelling: Spelling) -> DataFrame:
    frame = frame.withColumns({working: as_text(frame, each, spelling) for working, each in ids.items()})
    missing = (
        F.when(F.col(USER).isNull(), "no user")
        .when(F.col(ACTION).isNull(), "no action")
        .when(F.col(TIME).isNull(), "no usable time")
    )
    return frame.withColumns(
        {ROLE: F.lit(TARGET), KEY: F.xxhash64(USER), ID: F.xxhash64(ACTION), PROBLEM: F.coalesce(PROBLEM, missing)}
    )


def _identified(
    frame: DataFrame, ids: dict[str, str], exact: bool
) -> tuple[DataFrame, Spelling, list[str], pa.Table | None]:
    """The rows with their working ids, and their census as written. Most logs spell each id one way, so it serves."""
    texts = [working for working, name in ids.items() if is_text(frame, name)]
    as_written, uses = _with_ids(frame, ids, EXACT), [name for name in (TRAINS, SCORED_AS) if name in frame.columns]
    counted = census.take(as_written, [ROLE, *uses], [each for each in texts if each != ACTION])
    doubtful = [ids[each] for each in texts if counted is None or census.needs_survey(counted, each)]
    spelling, doubts = survey(frame, doubtful, exact)
    return as_written if spelling == EXACT else _with_ids(frame, ids, spelling), spelling, doubts, counted


def _no_rows(spark: SparkSession, settings: ReadSettings) -> DataFrame:
    times = (settings.time_col or "time").split(",")
    named = dict.fromkeys([settings.user_col, settings.action_col, *times, settings.order_col, *settings.attributes])
    schema = T.StructType([T.StructField(each, T.StringType()) for each in named if each and each != "none"])
    return in_given_order(spark.createDataFrame([], schema))


def _with_standard_columns(frame: DataFrame, settings: ReadSettings) -> ReadSettings:
    """An XES log, or a table that pm4py made of one, needs no column options."""
    if STANDARD_COLUMNS["user_col"] not in frame.columns:
        return settings
    defaults = ReadSettings()
    unset = [option for option in STANDARD_COLUMNS if getattr(settings, option) == getattr(defaults, option)]
    return settings.replace(
        **{
            option: STANDARD_COLUMNS[option]
            for option in unset
            if STANDARD_COLUMNS[option] in frame.columns and not matching(frame, option.removesuffix("_col"))
        }
    )


def _times(
    frame: DataFrame, source: Source, name: str, settings: ReadSettings, warnings: list[str]
) -> tuple[str | None, str | None, Column, list[Column]]:
    """The columns of the time and of its date, the microseconds, and what orders times closer than that."""
    if settings.time_col == "none" or not (settings.time_col or matching(frame, "time")):
        if settings.time_col is None and not settings.order_col:
            warnings.append(f"{name} has no 'time' column, so events are in file order; name one with --time-col")
        return None, None, F.lit(0).cast("long"), []
    time, date = time_parts.time_and_date(frame, settings, warnings)
    found = time_parts.joined(frame, date, time, settings, warnings) if date else field(frame, time)
    if found.name in source.local_nanoseconds:
        return time, date, *from_local_nanoseconds(found.value, settings.time_zone)
    return time, date, *time_columns(frame, found, settings, warnings)


def _with_day(frame: DataFrame, time: str | None, name: str, settings: ReadSettings, warnings: list[str]) -> DataFrame:
    """Rows with no usable time are on no day, so no day's run would reject them: they are counted here."""
    if not time:
        raise UserError(f"a condition picks rows by {DAY}, but {name} has no time column; name it with --time-col")
    n_rows, n_timed = frame.agg(F.count("*"), F.count(TIME)).collect()[0]
    if n_timed < n_rows:
        cause = f"{n_rows - n_timed:,} of {n_rows:,} rows of {name} have no usable time in {time!r}, and so no day"
        if n_rows - n_timed > settings.max_rejected * n_rows:
            raise UserError(f"{cause}; check the time options, or raise --max-rejected above {settings.max_rejected:g}")
        warnings.append(cause)
    return frame.withColumn(DAY, to_local(F.col(TIME), settings.time_zone).cast("date"))


def _only_needed(frame: DataFrame, settings: ReadSettings, options: Sequence[str]) -> DataFrame:
    conditions = [_condition(frame, settings, option) for option in options]
    return frame.where(functools.reduce(operator.or_, conditions)) if conditions else frame


def _condition(frame: DataFrame, settings: ReadSettings, option: str) -> Column:
    text = getattr(settings, option)
    try:
        frame.where(text).schema  # noqa: B018  # analysing it finds mistakes
    except AnalysisException as error:
        if frame.isEmpty():
            return F.lit(False)
        names = [name for name in frame.columns if not name.startswith(PREFIX)]
        cause = str(error).strip().splitlines()[0].split(" Did you mean")[0]
        raise UserError(
            f"{flag(option)} {text!r} is not a condition on the columns {', '.join(names)}: {cause}"
        ) from None
    return F.expr(text)


def _trains(frame: DataFrame, settings: ReadSettings) -> Column:
    return _condition(frame, settings, "train_where")


def _scored_as(frame: DataFrame, settings: ReadSettings) -> Column:
    """A row's role, or null."""
    context = _condition(frame, settings, "context_where") if settings.context_where else F.lit(False)
    if settings.input_where:
        return F.when(_condition(frame, settings, "input_where"), TARGET).when(context, CONTEXT)
    return F.when(context, CONTEXT).otherwise(TARGET)


def _with_uses(frame: DataFrame, settings: ReadSettings, needed: Sequence[str]) -> DataFrame:
    """The conditions as columns, for the census. One that is meant for another log is no mistake until it is used."""
    for name, rule, options in ((TRAINS, _trains, ["train_where"]), (SCORED_AS, _scored_as, SCORING_CONDITIONS)):
        if any(getattr(settings, option) and option in (needed or options) for option in options):
            with contextlib.suppress(UserError):
                frame = frame.withColumn(name, rule(frame, settings))
    return frame


def for_training(events: Events) -> Events:
    frame, counted = events.frame, events.counted
    if not events.settings.train_where:
        return events
    if TRAINS not in frame.columns:
        return events.replace(frame.where(_trains(frame, events.settings)))
    return events.replace(frame.where(F.col(TRAINS)), None if counted is None else counted.filter(counted[TRAINS]))


def for_scoring(events: Events) -> Events:
    """The rows to score, and those that are only their context."""
    frame, counted = events.frame, events.counted
    if not any(getattr(events.settings, option) for option in SCORING_CONDITIONS):
        return events
    if SCORED_AS not in frame.columns:
        frame, counted = frame.withColumn(SCORED_AS, _scored_as(frame, events.settings)), None
    if counted is not None:
        counted = counted.filter(counted[SCORED_AS].is_valid()).drop_columns(ROLE).rename_columns({SCORED_AS: ROLE})
    return events.replace(frame.where(F.col(SCORED_AS).isNotNull()).withColumn(ROLE, F.col(SCORED_AS)), counted)
