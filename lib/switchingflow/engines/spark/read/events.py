"""Rows as events: the user, action and time of each, or the reason that it has none."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.data.rows import HASHED
from switchingflow.data.sequences import CONTEXT, NO_VALUE, TARGET
from switchingflow.engines.events import Events
from switchingflow.engines.spark.columns import (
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
from switchingflow.engines.spark.read import batches, census
from switchingflow.engines.spark.read.doubts import doubts_of, with_copies_rejected
from switchingflow.engines.spark.read.fields import arrow_schema, arrow_type, field, find_column
from switchingflow.engines.spark.read.ids import EXACT, Spelling, as_text, is_text, survey
from switchingflow.engines.spark.read.instants import to_local
from switchingflow.engines.spark.read.order import in_given_order
from switchingflow.engines.spark.read.sources import Source, read_table
from switchingflow.engines.spark.read.ties import oldest_first
from switchingflow.engines.spark.read.times import FrameLog, as_number, read_times
from switchingflow.engines.spark.runtime import compat
from switchingflow.engines.spark.runtime.compat import analyse, persisted
from switchingflow.engines.spark.runtime.connect import is_connect
from switchingflow.engines.spark.tables import SparkTable
from switchingflow.errors import UserError
from switchingflow.feedback.rules import ALL_KINDS, KIND_OF_BIT, Rule
from switchingflow.io import events as shared
from switchingflow.io.conditions.filtering import refusal
from switchingflow.io.events import SCORING_CONDITIONS
from switchingflow.io.files.formats import is_table
from switchingflow.io.tables import numbers
from switchingflow.io.tables.columns import PROBLEM, RAW
from switchingflow.io.times.direction import TEXT_FORMATS
from switchingflow.options import ReadSettings
from switchingflow.store.tables import Table

TRAINS, SCORED_AS = PREFIX + "trains", PREFIX + "scored_as"
PLACE, LENGTH = PREFIX + "place", PREFIX + "length"


@dataclass(frozen=True, kw_only=True)
class SparkEvents(Events):
    frame: DataFrame  # the input's columns, and the working ones
    order: list[str]  # sorts one user's events
    spelling: Spelling  # for `as_text`, to find the same ids in a table made from these rows
    counted: pa.Table | None  # the census of these rows, if it is at hand
    has_many_actions: bool  # too many for a census

    @property
    def accepted(self) -> DataFrame:
        return self.frame.where(F.col(PROBLEM).isNull())

    @property
    def unusable(self) -> DataFrame:
        return self.frame.where(F.col(PROBLEM).isNotNull() & (F.col(ROLE) == TARGET))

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

    def _unusable_example(self, names: list[str]) -> Sequence[str | None]:
        faults = self.unusable.where(F.col(PROBLEM) != shared.COPY)
        return faults.select(*(field(self.frame, name).value.cast("string") for name in names)).head() or ()

    def replace(self, frame: DataFrame, counted: pa.Table | None = None) -> Self:
        return dataclasses.replace(self, frame=frame, counted=counted)

    def for_training(self) -> Self:
        frame, counted = self.frame, self.counted
        if not self.settings.train_where:
            return self
        if TRAINS not in frame.columns:
            return self.replace(frame.where(_trains(frame, self.settings)))
        return self.replace(frame.where(F.col(TRAINS)), None if counted is None else counted.filter(counted[TRAINS]))

    def for_scoring(self) -> Self:
        frame, counted = self.frame, self.counted
        if not any(getattr(self.settings, option) for option in SCORING_CONDITIONS):
            return self
        if SCORED_AS not in frame.columns:
            frame, counted = frame.withColumn(SCORED_AS, _scored_as(frame, self.settings)), None
        if counted is not None:
            counted = counted.filter(counted[SCORED_AS].is_valid()).drop_columns(ROLE).rename_columns({SCORED_AS: ROLE})
        return self.replace(frame.where(F.col(SCORED_AS).isNotNull()).withColumn(ROLE, F.col(SCORED_AS)), counted)

    def other_columns(self) -> list[Column]:
        """The hashes of the attributes, and the values, as `histories_of` takes them."""
        hashes = [
            F.when(F.col(text).isNull(), NO_VALUE).otherwise(F.xxhash64(text)).alias(f"{HASHED}{i}")
            for i, text in enumerate(self.attributes.values())
        ]
        return [*hashes, *map(F.col, self.values.values())]

    def rejected_rows(self) -> Table:
        kept = kept_names(self.columns, ("reason", "raw"))
        rows = self.unusable.select(
            *(column(old).alias(new) for old, new in kept.items()),
            F.col(PROBLEM).alias("reason"),
            F.col(RAW).alias("raw"),
        )
        return SparkTable(rows if self.rejections else rows.limit(0))

    def accepted_rows(self) -> Table:
        return SparkTable(self.accepted.select(*map(column, self.columns)))

    def ordered(self, users: Sequence[str] | None = None, most: int | None = None) -> pa.Table:
        rows = self.accepted
        if users is not None:
            rows = rows.join(
                self.frame.sparkSession.createDataFrame([(each,) for each in users], f"{USER} string"), USER, "semi"
            )
        if most:
            rows = rows.where(F.pmod(KEY, F.lit(10**6)) < most / max(self.n_accepted, 1) * 10**6)
        rows = rows.orderBy(USER, *self.order)
        wanted: tuple[Column | str, ...] = (
            USER,
            KEY,
            ACTION,
            ID,
            TIME,
            ROLE,
            *self.attributes.values(),
            *self.other_columns(),
        )
        return compat.to_arrow((rows.limit(5 * most) if most else rows).select(*wanted))

    def split(self, share: float, whole_users: bool) -> tuple[Self, Self]:
        events, frame, user = self, self.frame, Window.partitionBy(USER)
        if whole_users:
            is_late = F.pmod(F.shiftright(KEY, 32), F.lit(100)) < 100 * share
        else:
            places = {PLACE: F.row_number().over(user.orderBy(*events.order)), LENGTH: F.count("*").over(user)}
            frame, is_late = events.accepted.withColumns(places), F.col(PLACE) > F.ceil((1 - share) * F.col(LENGTH))
            if events.time is None:
                frame = frame.withColumn(TIME, F.col(PLACE).cast("long"))
                events = dataclasses.replace(events, time=PLACE)
        return events.replace(frame.where(~is_late)), events.replace(frame.where(is_late))

    def with_matches(self, rule: Rule, kind_column: str, name: str) -> Self:
        frame = self.frame.withColumn(name, F.lit(0 if rule.where else ALL_KINDS))
        if rule.may_name(DAY):
            frame = frame.withColumn(DAY, to_local(F.col(TIME), self.settings.time_zone).cast("date"))
        if not rule.where:
            return self.replace(frame, self.counted)
        by_kind = {1 << bit: kind for bit, kind in enumerate(KIND_OF_BIT)}
        kinds = by_kind if rule.may_name(kind_column) else {ALL_KINDS: None}
        first, *others = (F.lit(kind).cast("string") for kind in kinds.values())
        frame = frame.withColumn(kind_column, first)
        try:
            compat.analyse(frame.where(rule.where))
        except AnalysisException as error:
            cause = str(error).strip().splitlines()[0].split(" Did you mean")[0]
            raise refusal("ignore", rule.where, frame.columns, cause) from None
        for bits, following in zip(kinds, [*others, first]):  # each step also sets the kind for the next
            matched = F.when(F.expr(rule.where), bits).otherwise(0)
            frame = frame.withColumns({name: F.col(name) + matched, kind_column: following})
        return self.replace(frame.drop(kind_column), self.counted)


def read_source(
    spark: SparkSession, path: str, settings: ReadSettings, wanted: list[str], needed: Sequence[str] = ()
) -> Source:
    if not is_connect(spark):
        from switchingflow.engines.spark.read import files  # it needs py4j, which a Connect client lacks

        return files.read_source(spark, path, settings, wanted, needed)
    if not is_table(path, settings):
        raise UserError(
            f"{path} is not the name of a table, and Spark Connect has no file API to list and check files with; "
            "give a catalog's table, pass a DataFrame in Python, or use --engine local for a file on this machine"
        )
    return Source(read_table(spark, path, True)[0], "table")


def read_events(spark: SparkSession, path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> SparkEvents:
    """`needed` names the conditions under which rows will be used, so that a day's job reads only its days."""
    options = shared.needed_conditions(settings, needed)
    source = read_source(spark, path, settings, [settings.user_col, settings.action_col], options)
    return _events(spark, source, path, settings, options)


def events_of(frame: DataFrame, settings: ReadSettings) -> SparkEvents:
    """Events from a DataFrame, whose own order stands for file order."""
    return _events(frame.sparkSession, Source(in_given_order(frame), "table"), shared.GIVEN_TABLE, settings)


def _events(
    spark: SparkSession, source: Source, name: str, given: ReadSettings, needed: Sequence[str] = ()
) -> SparkEvents:
    settings, warnings = shared.for_format(given, source.kind), list(source.warnings)
    frame = source.frame
    if frame is None:
        frame = in_given_order(spark.createDataFrame([], from_arrow_schema(shared.no_rows(settings).schema)))
    names = [each for each in frame.columns if each not in (FILE, SPLIT, ROW, PROBLEM, RAW)]
    shared.check_names(names, name, warnings)
    if PROBLEM not in frame.columns:
        frame = frame.withColumns({each: F.lit(None).cast("string") for each in (PROBLEM, RAW)})
    settings = shared.with_standard_columns(arrow_schema(frame), settings)
    user, action = (find_column(frame, getattr(settings, option), option) for option in ("user_col", "action_col"))

    by_day = shared.names_day(settings, needed)
    frame = frame if by_day else _only_needed(frame, settings, needed)
    log = FrameLog(frame, settings.time_zone)
    time, date = shared.time_columns(log, name, settings, warnings)
    micros, ties = F.lit(0).cast("long"), list[Column]()
    if time:
        micros, ties = read_times(log, [date, time] if date else [time], source.local_nanoseconds, settings, warnings)
    if settings.order_col:
        order = field(frame, find_column(frame, settings.order_col, "order_col"))
        ties += [as_number(F.trim(order.value)), order.value] if isinstance(order.kind, T.StringType) else [order.value]
    tie_columns = {f"{PREFIX}tie{i}": value for i, value in enumerate(ties)}
    frame = frame.withColumns({TIME: micros} | tie_columns)
    if shared.names_day(settings):
        n_rows, n_timed = frame.agg(F.count("*"), F.count(TIME)).collect()[0]
        shared.check_days(n_rows, n_timed, time, name, settings, warnings)
        frame = frame.withColumn(DAY, to_local(F.col(TIME), settings.time_zone).cast("date"))
    frame = _only_needed(frame, settings, needed) if by_day else frame
    if time and source.locations and (date or isinstance(field(frame, time).kind, T.StringType)):
        frame = persisted(frame)  # parsing times costs more than reading them back

    attributes, values = shared.further_columns(log.schema, settings, (user, action, time))
    amounts = {working: _numbers(frame, each, settings, warnings) for each, working in values.items()}
    frame = frame.withColumns(amounts) if amounts else frame
    ids = {USER: user, ACTION: action} | {working: each for each, working in attributes.items()}
    frame, spelling, spellings, counted = _identified(_with_uses(frame, settings, needed), ids, settings.exact_ids)
    has_many_actions, counted = counted is None, counted if spelling == EXACT else None
    if settings.drop_copies:
        frame, counted = with_copies_rejected(frame, names, shared.copy_columns(log.schema, settings)), None
    spellings += doubts_of(frame, names, counted, bool(time), name, settings)
    if time and not settings.order_col:
        frame = oldest_first(frame, source.kind in TEXT_FORMATS, name, warnings)
    return SparkEvents(
        frame=frame,
        order=[TIME, *tie_columns, FILE, SPLIT, ROW],
        spelling=spelling,
        counted=counted,
        has_many_actions=has_many_actions,
        columns=names,
        user=user,
        action=action,
        time=time,
        date=date,
        name=name,
        locations=source.locations,
        warnings=warnings + spellings,
        settings=given,
        attributes=attributes,
        values=values,
    )


def _numbers(frame: DataFrame, name: str, settings: ReadSettings, warnings: list[str]) -> Column:
    _, value, kind = field(frame, name)
    if numbers.is_typed(name, arrow_type(kind)):
        number = (value.cast("decimal(24,6)") if isinstance(kind, T.DayTimeIntervalType) else value).cast("double")
        return F.when(F.abs(number) < float("inf"), number)
    log = FrameLog(frame, settings.time_zone)
    read = numbers.text_reader(log, name, settings.decimal, warnings)
    return batches.applied(lambda texts: [read(texts)], [log.text(name)], {"number": "double"})["number"]


def _with_ids(frame: DataFrame, ids: dict[str, str], spelling: Spelling) -> DataFrame:
    frame = frame.withColumns({working: as_text(frame, each, spelling) for working, each in ids.items()})
    missing = (
        F.when(F.col(USER).isNull(), shared.NO_USER)
        .when(F.col(ACTION).isNull(), shared.NO_ACTION)
        .when(F.col(TIME).isNull(), shared.NO_TIME)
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


def _only_needed(frame: DataFrame, settings: ReadSettings, options: Sequence[str]) -> DataFrame:
    conditions = [_condition(frame, settings, option) for option in options]
    return frame.where(functools.reduce(operator.or_, conditions)) if conditions else frame


def _condition(frame: DataFrame, settings: ReadSettings, option: str) -> Column:
    text = getattr(settings, option)
    try:
        analyse(frame.where(text))
    except AnalysisException as error:
        if frame.isEmpty():
            return F.lit(False)
        cause = str(error).strip().splitlines()[0].split(" Did you mean")[0]
        raise refusal(option, text, frame.columns, cause) from None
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
