"""The steps of `switchingflow.io.plan`, on a DataFrame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.data.sequences import TARGET
from switchingflow.engines.events import Rewrite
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
)
from switchingflow.engines.spark.read import batches, census, conditions, derived, extract
from switchingflow.engines.spark.read.catalogs import read_table
from switchingflow.engines.spark.read.conditions import SCORED_AS, TRAINS
from switchingflow.engines.spark.read.doubts import doubts_of, with_copies_rejected
from switchingflow.engines.spark.read.events import SparkEvents
from switchingflow.engines.spark.read.fields import arrow_schema, field
from switchingflow.engines.spark.read.ids import EXACT, Spelling, as_text, is_text, survey
from switchingflow.engines.spark.read.instants import to_local
from switchingflow.engines.spark.read.order import in_given_order
from switchingflow.engines.spark.read.ties import oldest_first
from switchingflow.engines.spark.read.times import FrameLog, as_number, read_times
from switchingflow.engines.spark.runtime.compat import persisted, to_arrow
from switchingflow.engines.spark.runtime.connect import is_connect
from switchingflow.errors import UserError
from switchingflow.io import events as shared
from switchingflow.io.files.formats import is_table
from switchingflow.io.inputs import Origin
from switchingflow.io.plan import Reading, needed_conditions, no_rows
from switchingflow.io.tables.columns import PROBLEM, RAW
from switchingflow.io.times import strays
from switchingflow.options import ReadSettings


def fetch(
    spark: SparkSession, path: str, settings: ReadSettings, wanted: list[str], needed: Sequence[str] = ()
) -> tuple[DataFrame | None, Origin]:
    if not is_connect(spark):
        from switchingflow.engines.spark.read import fetching  # it needs py4j, which a Connect client lacks

        return fetching.HadoopFetcher(spark, settings, needed).fetch(path, wanted)
    if not is_table(path, settings):
        raise UserError(
            f"{path} is not the name of a table, and Spark Connect has no file API to list and check files with; "
            "give a catalog's table, pass a DataFrame in Python, or use --engine local for a file on this machine"
        )
    return read_table(spark, path, True)[0], Origin()


def read_events(spark: SparkSession, path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> SparkEvents:
    """`needed` names the conditions under which rows will be used, so that a day's job reads only its days."""
    options = needed_conditions(settings, needed)
    frame, origin = fetch(spark, path, settings, [settings.user_col, settings.action_col], options)
    will_fit = "train_where" in needed and not is_connect(spark)
    return SparkReading(spark, frame, origin, path, settings, options, will_fit).events()


def events_of(frame: DataFrame, settings: ReadSettings) -> SparkEvents:
    """Events from a DataFrame, whose own order stands for file order."""
    return SparkReading(frame.sparkSession, in_given_order(frame), Origin(), shared.GIVEN_TABLE, settings).events()


class SparkReading(Reading[SparkEvents]):
    spelling: Spelling
    counted: pa.Table | None  # the census of the rows, while it holds for them
    has_many_actions: bool
    totals: pa.Table  # by PROBLEM and perhaps more: the count, three of the times, and the infinite values

    def __init__(
        self,
        spark: SparkSession,
        frame: DataFrame | None,
        origin: Origin,
        name: str,
        settings: ReadSettings,
        needed: Sequence[str] = (),
        will_fit: bool = False,
    ) -> None:
        super().__init__(origin, name, settings, needed)
        if frame is None:
            frame = in_given_order(spark.createDataFrame([], from_arrow_schema(no_rows(self.settings).schema)))
        self.schema = pa.schema(
            each for each in arrow_schema(frame) if each.name not in (FILE, SPLIT, ROW, PROBLEM, RAW)
        )
        if PROBLEM not in frame.columns:
            frame = frame.withColumns({each: F.lit(None).cast("string") for each in (PROBLEM, RAW)})
        self.frame, self.ties, self.has_parsed_times = frame, list[str](), False
        self.will_fit, self.values = will_fit, list[str]()
        self.is_infinite: dict[str, Column] = {}
        self.extract: extract.Extract | None = None  # like the census, while it holds

    def log(self, zone: str) -> FrameLog:
        return FrameLog(self.frame, zone)

    def add_column(self, name: str, source: str, rewrite: Rewrite) -> None:
        self.frame = derived.with_column(self.frame, name, source, rewrite, self.settings.exact_ids)

    def keep_needed(self) -> None:
        self.frame = conditions.where_any(self.frame, self.settings, self.needed)

    def add_times(self, names: list[str], settings: ReadSettings) -> None:
        micros, ties = F.lit(0).cast("long"), list[Column]()
        if names:
            log = self.log(settings.time_zone)
            micros, ties = read_times(log, names, self.origin.local_nanoseconds, settings, self.warnings)
            self.has_parsed_times = len(names) > 1 or isinstance(field(self.frame, names[0]).kind, T.StringType)
        self.frame = self.frame.withColumns({TIME: micros} | self._as_ties(ties))

    def _as_ties(self, values: list[Column]) -> dict[str, Column]:
        """Names columns that order tied times, after those that there are."""
        named = {f"{PREFIX}tie{i}": value for i, value in enumerate(values, len(self.ties))}
        self.ties += named
        return named

    def add_days(self) -> tuple[int, int]:
        n_rows, n_timed = self.frame.agg(F.count("*"), F.count(TIME)).collect()[0]
        self.frame = self.frame.withColumn(DAY, to_local(F.col(TIME), self.settings.time_zone).cast("date"))
        return n_rows, n_timed

    def _keep_parsed_times(self) -> None:
        """Parsing times costs more than reading them back. This waits until the rows that are not needed have gone."""
        if self.has_parsed_times and self.origin.locations:
            self.frame, self.has_parsed_times = persisted(self.frame), False

    def add_value(self, working: str, name: str, read: Callable[[pa.Array], pa.Array] | None) -> None:
        self._keep_parsed_times()
        _, value, kind = field(self.frame, name)
        if read:
            text = self.log(self.settings.time_zone).text(name)
            number = batches.applied(lambda texts: [read(texts)], [text], {"number": "double"})["number"]
        else:
            number = (value.cast("decimal(24,6)") if isinstance(kind, T.DayTimeIntervalType) else value).cast("double")
            if isinstance(kind, T.FloatType | T.DoubleType):
                self.is_infinite[working] = F.abs(number) == float("inf")
            number = F.when(F.abs(number) < float("inf"), number)
        self.frame = self.frame.withColumn(working, number)
        self.values.append(working)

    def add_ids(self, names: dict[str, str]) -> list[str]:
        """Most logs spell each id one way, so the census of the ids as they are written serves."""
        self._keep_parsed_times()
        frame = conditions.with_uses(self.frame, self.settings, self.needed)
        texts = [working for working, name in names.items() if is_text(frame, name)]
        as_written = _with_ids(frame, names, EXACT)
        uses = [name for name in (TRAINS, SCORED_AS) if name in frame.columns]
        marks = {f"{working} infinite": each for working, each in self.is_infinite.items()}
        asked = as_written, uses, [each for each in texts if each != ACTION], marks
        if self._can_fit_from_extract():
            attributes = [each for each in names if each not in (USER, ACTION)]
            self.extract, counted = extract.take(*asked, self._order(), attributes, self.values)
        else:
            counted = census.take(*asked)
        self.totals = to_arrow(as_written.groupBy(PROBLEM).agg(*census.totals(marks))) if counted is None else counted
        doubtful = [names[each] for each in texts if counted is None or census.needs_survey(counted, each)]
        self.spelling, spellings = survey(frame, doubtful, self.settings.exact_ids)
        self.frame, self.counted, self.has_many_actions = as_written, counted, counted is None
        if self.spelling != EXACT:
            self._change_rows(_with_ids(frame, names, self.spelling))
        return spellings

    def _order(self) -> list[str]:
        return [TIME, *self.ties, FILE, SPLIT, ROW]

    def _can_fit_from_extract(self) -> bool:
        """Not if a later step is bound to change the rows, or if only Spark knows how their ties sort."""
        changes = self.settings.drop_copies or self.settings.order_col or self.settings.templates
        are_whole = all(isinstance(self.frame.schema[each].dataType, T.IntegralType) for each in self.ties)
        return self.will_fit and are_whole and not changes

    def _drop_extract(self) -> None:
        if self.extract:
            self.extract.release()
        self.extract = None

    def _change_rows(self, frame: DataFrame) -> None:
        self.frame, self.counted = frame, None
        self._drop_extract()

    def n_infinite(self, working: str) -> int:
        return (working in self.is_infinite and pc.sum(self.totals[f"{working} infinite"]).as_py()) or 0

    def _usable_totals(self) -> pa.Table:
        return self.totals.filter(self.totals[PROBLEM].is_null())

    def time_range(self) -> tuple[int, int] | None:
        usable = self._usable_totals()
        return (pc.min(usable["first"]).as_py(), pc.max(usable["last"]).as_py()) if len(usable) else None

    def years(self) -> list[strays.Period]:
        usable = self._usable_totals()
        known = np.sort(np.concatenate([usable[each].to_numpy() for each in ("first", "any", "last")]))
        if np.diff(known).max() <= strays.LEAST_GAP:  # then all years hang together, and no pass is needed
            return [strays.Period(int(known[0]), int(known[-1]), pc.sum(usable["count"]).as_py())]
        years = self.frame.where(F.col(PROBLEM).isNull()).groupBy(F.floor(F.col(TIME) / strays.YEAR))
        return [strays.Period(*row[1:]) for row in years.agg(F.min(TIME), F.max(TIME), F.count("*")).collect()]

    def reject_periods(self, periods: list[strays.Period]) -> None:
        within = F.array(*(F.col(TIME).between(each.first, each.last) for each in periods))
        problem = F.coalesce(PROBLEM, F.when(F.array_contains(within, True), shared.STRAY_TIME))
        self._change_rows(self.frame.withColumn(PROBLEM, problem))

    def reject_copies(self, id_columns: list[str]) -> None:
        self._change_rows(with_copies_rejected(self.frame, self.schema.names, id_columns))

    def put_oldest_first(self, is_text: bool) -> None:
        if (turned := oldest_first(self.frame, is_text, self.name, self.warnings)) is not self.frame:
            self.frame = turned
            self._drop_extract()

    def finish(self, order_col: str | None, **shared: Any) -> SparkEvents:
        frame, is_timed = self.frame, bool(shared["time"])
        shared["warnings"] += doubts_of(
            frame, self.schema.names, self.counted, self.extract, is_timed, self.name, self.settings
        )
        if order_col:
            _, value, kind = field(frame, order_col)
            keys = [as_number(F.trim(value)), value] if isinstance(kind, T.StringType) else [value]
            frame = frame.withColumns(self._as_ties(keys))
        return SparkEvents(
            frame=frame,
            order=self._order(),
            spelling=self.spelling,
            counted=self.counted,
            has_many_actions=self.has_many_actions,
            extract=self.extract,
            **shared,
        )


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
