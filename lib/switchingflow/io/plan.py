"""From rows to events. The steps and their order are decided here, and each engine carries them out."""

from __future__ import annotations

import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import pyarrow as pa

from switchingflow.errors import UserError
from switchingflow.io.events import SCORING_CONDITIONS, BaseEvents
from switchingflow.io.inputs import Origin
from switchingflow.io.tables import ids, numbers
from switchingflow.io.tables.columns import ACTION, DAY, PREFIX, USER, free_name
from switchingflow.io.tables.fields import find_column, matching, path_of
from switchingflow.io.text import patterns
from switchingflow.io.text.xes import STANDARD_COLUMNS, WRITTEN_NAME
from switchingflow.io.times import strays
from switchingflow.io.times.direction import TEXT_FORMATS
from switchingflow.io.times.epochs import NUMBER
from switchingflow.io.times.time_parts import Log, time_and_date
from switchingflow.options import ReadSettings

Made = TypeVar("Made", bound=BaseEvents)


class Reading(ABC, Generic[Made]):
    """One input on its way to events. An engine holds the rows, and each step adds to what is known of them."""

    schema: pa.Schema  # of the input's own columns

    def __init__(self, origin: Origin, name: str, settings: ReadSettings, needed: Sequence[str] = ()) -> None:
        """`needed` is from `needed_conditions`."""
        self.origin, self.name, self.given, self.needed = origin, name, settings, needed
        self.settings, self.warnings = _for_format(settings, origin.kind), list(origin.warnings)

    @abstractmethod
    def log(self, zone: str) -> Log:
        """The rows as they are now, for the rules that look at their text."""

    @abstractmethod
    def add_column(self, name: str, source: str, rewrite: Callable[[pa.Array], pa.Array]) -> None:
        """A column of text that is made from another's, and then counts as the input's own."""

    @abstractmethod
    def keep_needed(self) -> None:
        """Drops the rows that meet none of the needed conditions."""

    @abstractmethod
    def add_times(self, names: list[str], settings: ReadSettings) -> None:
        """TIME, from one column or from a date's and a time of day's. With no column it is 0."""

    @abstractmethod
    def add_days(self) -> tuple[int, int]:
        """DAY. Gives the number of rows, and of those that have a time."""

    @abstractmethod
    def add_value(self, working: str, name: str, read: Callable[[pa.Array], pa.Array] | None) -> None:
        """A column as doubles. Text comes with the function that reads it."""

    @abstractmethod
    def add_ids(self, names: dict[str, str]) -> list[str]:
        """Each working column, from the input's of that name. Rejects the rows that lack a user, action or time.

        Gives warnings of ids that look like one.
        """

    @abstractmethod
    def n_infinite(self, working: str) -> int:
        """The values of a value column that were infinite, and are now missing."""

    @abstractmethod
    def time_range(self) -> tuple[int, int] | None:
        """The first and last TIME of the usable rows."""

    @abstractmethod
    def years(self) -> list[strays.Period]:
        """The usable rows by TIME // strays.YEAR. Years with no strays.LEAST_GAP between them may come as one."""

    @abstractmethod
    def reject_periods(self, periods: list[strays.Period]) -> None: ...

    @abstractmethod
    def reject_copies(self, id_columns: list[str]) -> None:
        """By these columns within a user, or with none by the whole row."""

    @abstractmethod
    def put_oldest_first(self, is_text: bool) -> None:
        """Turns the file order of the files that list their newest events first."""

    @abstractmethod
    def finish(self, order_col: str | None, **shared: Any) -> Made:
        """`shared` has the fields of `BaseEvents`. The warnings gain those of `switchingflow.io.doubts`."""

    def events(self) -> Made:
        _check_names(self.schema.names, self.name, self.warnings)
        settings = self.settings = _with_standard_columns(self.schema, self.settings)
        user, action = (self._column(option) for option in ("user_col", "action_col"))
        user = self._find_user(user, settings.user_pattern) if settings.user_pattern else user

        # Rows that are not needed go as early as they can, since they may be most of the input.
        needs_days = _names_day(settings, self.needed)
        if self.needed and not needs_days:
            self.keep_needed()
        time, date = self._read_times()
        if needs_days:
            self.keep_needed()

        order_col = self._column("order_col") if settings.order_col else None
        attributes, values = _further_columns(self.schema, settings, (user, action, time))
        for name, working in values.items():
            self._read_value(working, name)
        id_columns = {USER: user, ACTION: action} | {working: name for name, working in attributes.items()}
        for name in id_columns.values():
            ids.check_kind(name, path_of(self.schema, name).kind)
        spellings = self.add_ids(id_columns)
        for name, working in values.items():
            if n := self.n_infinite(working):
                self.warnings.append(
                    f"{n:,} values of {name!r} are infinite; they count as missing, and are not flagged"
                )
        if time:
            self._check_times(time, date)
        if settings.drop_copies:
            self.reject_copies([find_column(self.schema, each, "drop_copies") for each in settings.copy_columns])
        if time and not order_col:
            self.put_oldest_first(self.origin.kind in TEXT_FORMATS)
        return self.finish(
            order_col,
            columns=self.schema.names,
            derived=(user,) if settings.user_pattern else (),
            user=user,
            action=action,
            time=time,
            date=date,
            name=self.name,
            locations=self.origin.locations,
            warnings=self.warnings + spellings,
            settings=self.given,
            attributes=attributes,
            values=values,
        )

    def _column(self, option: str) -> str:
        return find_column(self.schema, getattr(self.settings, option), option)

    def _find_user(self, source: str, pattern: str) -> str:
        """Gives the name of the column that it adds."""
        patterns.check(pattern, "--user-pattern")
        name = free_name("user", "matched_", self.schema.names)
        self.add_column(name, source, functools.partial(patterns.first_match, pattern=pattern, name="user"))
        self.schema = self.schema.append(pa.field(name, pa.string()))
        return name

    def _read_times(self) -> tuple[str | None, str | None]:
        """Gives the columns of the time and of its date."""
        settings = self.settings
        time, date = _time_columns(self.log(settings.time_zone), self.name, settings, self.warnings)
        names = [each for each in (date, time) if each]
        is_gmt = names and {each.casefold() for each in names} <= self.origin.gmt_columns
        self.add_times(names, settings.replace(time_zone="UTC") if is_gmt else settings)
        if _names_day(settings):
            _check_days(*self.add_days(), time, self.name, settings, self.warnings)
        return time, date

    def _check_times(self, time: str, date: str | None) -> None:
        if self.settings.time_format == "number" or not (found := self.time_range()):
            return
        if not (date or self.settings.time_format) and (doubts := strays.lookalike(*found, time)):
            texts = self.log(self.settings.time_zone).samples([time])[time]
            self.warnings += doubts * any(re.match(NUMBER, each) for each in texts)
        if found[1] - found[0] > strays.LEAST_GAP and (periods := strays.among(self.years())):
            self.reject_periods(periods)
            self.warnings.append(strays.warning(periods, self.name))

    def _read_value(self, working: str, name: str) -> None:
        read = None
        if not numbers.is_typed(name, path_of(self.schema, name).kind):
            read = numbers.text_reader(self.log(self.settings.time_zone), name, self.settings.decimal, self.warnings)
        self.add_value(working, name, read)


def needed_conditions(settings: ReadSettings, needed: Sequence[str]) -> list[str]:
    """The conditions of which a row must meet one to be read at all; none if the first lets every row in."""
    return [option for option in needed if getattr(settings, option)] if needed and getattr(settings, needed[0]) else []


def _names_day(settings: ReadSettings, options: Sequence[str] = ("train_where", *SCORING_CONDITIONS)) -> bool:
    return any(DAY in (getattr(settings, option) or "").lower() for option in options)


def _for_format(settings: ReadSettings, kind: str) -> ReadSettings:
    """A sequence file has no columns to choose from."""
    fixed = {"user_col": "user", "action_col": "action", "time_col": "none", "order_col": None}
    return settings.replace(**fixed) if kind == "seq" else settings


def no_rows(settings: ReadSettings) -> pa.Table:
    """Stands in for an input that has not even a header."""
    times = (settings.time_col or "time").split(",")
    named = [settings.user_col, settings.action_col, *times, settings.order_col, *settings.attributes]
    named += [*settings.values, *settings.copy_columns]
    return pa.schema({name: pa.string() for name in named if name and name != "none"}).empty_table()


def _check_names(names: Sequence[str], name: str, warnings: list[str]) -> None:
    if any(each.startswith(PREFIX) for each in names):
        raise UserError(f"column names that start with {PREFIX} are reserved; rename them in {name}")
    if WRITTEN_NAME in names:
        warnings.append(
            f"some traces of {name} share a name, and were kept apart as NAME, NAME (2) and so on; "
            f"the column {WRITTEN_NAME!r} has what they were called"
        )


def _with_standard_columns(schema: pa.Schema, settings: ReadSettings) -> ReadSettings:
    """An XES log, or a table that pm4py made of one, needs no column options."""
    if STANDARD_COLUMNS["user_col"] not in schema.names:
        return settings
    defaults = ReadSettings()
    unset = [option for option in STANDARD_COLUMNS if getattr(settings, option) == getattr(defaults, option)]
    return settings.replace(
        **{
            option: STANDARD_COLUMNS[option]
            for option in unset
            if STANDARD_COLUMNS[option] in schema.names and not matching(schema, option.removesuffix("_col"))
        }
    )


def _time_columns(log: Log, name: str, settings: ReadSettings, warnings: list[str]) -> tuple[str | None, str | None]:
    """The columns of the time and of its date."""
    if settings.time_col == "none" or not (settings.time_col or matching(log.schema, "time")):
        if settings.time_col is None and not settings.order_col:
            warnings.append(f"{name} has no 'time' column, so events are in file order; name one with --time-col")
        return None, None
    return time_and_date(log, settings, warnings)


def _further_columns(
    schema: pa.Schema, settings: ReadSettings, taken: Sequence[str | None]
) -> tuple[dict[str, str], dict[str, str]]:
    """The working column of each attribute column, and of each value column."""

    def working(kind: str, wanted: list[str]) -> dict[str, str]:
        names = [find_column(schema, each, f"{kind}_cols") for each in wanted]
        if len(set(names) - set(taken)) < len(names):
            raise UserError(f"--{kind}-cols must name each column once, and not the user, action or time")
        return {name: f"{PREFIX}{kind}{i}" for i, name in enumerate(names)}

    return working("attribute", settings.attributes), working("value", settings.values)


def _check_days(
    n_rows: int, n_timed: int, time: str | None, name: str, settings: ReadSettings, warnings: list[str]
) -> None:
    """Rows with no usable time are on no day, so no day's run would reject them: they are counted here."""
    if not time:
        raise UserError(f"a condition picks rows by {DAY}, but {name} has no time column; name it with --time-col")
    if n_timed < n_rows:
        cause = f"{n_rows - n_timed:,} of {n_rows:,} rows of {name} have no usable time in {time!r}, and so no day"
        if n_rows - n_timed > settings.max_rejected * n_rows:
            raise UserError(f"{cause}; check the time options, or raise --max-rejected above {settings.max_rejected:g}")
        warnings.append(cause)
