"""What the events of both engines have in common: which columns they use, their tallies, and their messages."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.columns import DAY, PREFIX
from switchingflow.io.tables.fields import find_column, matching, renamed
from switchingflow.io.text.xes import STANDARD_COLUMNS, WRITTEN_NAME
from switchingflow.io.times.time_parts import Log, time_and_date
from switchingflow.options import ReadSettings

SCORING_CONDITIONS = ["input_where", "context_where"]
NO_USER, NO_ACTION, NO_TIME = "no user", "no action", "no usable time"
COPY = "a copy of an earlier row"
GIVEN_TABLE = "the DataFrame"


@dataclass(frozen=True, kw_only=True)
class BaseEvents(ABC):
    columns: list[str]  # the input's
    user: str
    action: str
    time: str | None
    date: str | None  # the column of days, if `time` holds only the time of day
    name: str
    locations: list[Location]
    warnings: list[str]
    settings: ReadSettings  # as given
    attributes: dict[str, str]  # the working column of each attribute column: its text, or null
    values: dict[str, str]  # the working column of each value column: a double, or null

    @property
    @abstractmethod
    def n_accepted(self) -> int:
        """The usable rows, without those that are only context."""

    @property
    @abstractmethod
    def rejections(self) -> dict[str, int]:
        """The unusable rows by their problem."""

    @abstractmethod
    def _unusable_example(self, names: list[str]) -> Sequence[str | None]:
        """These columns of an unusable row that is no mere copy."""

    def named(self, names: dict[str, str]) -> dict[str, Any]:
        """What the user, action and time are called in an output, given each input column's name there."""
        found = {"user": self.user, "action": self.action, "time": self.time}
        found |= {"date": self.date} if self.date else {}
        return {part: name and renamed(name, names) for part, name in found.items()}

    def check_rejected(self) -> None:
        faults = {problem: n for problem, n in self.rejections.items() if problem != COPY}
        n_rejected, most = sum(faults.values()), self.settings.max_rejected
        if n_rejected > most * (n_rejected + self.n_accepted):
            reasons = ", ".join(f"{problem}: {n:,}" for problem, n in faults.items())
            named = [name for name in (self.user, self.action, self.date, self.time) if name]
            raise UserError(
                f"{n_rejected:,} of {n_rejected + self.n_accepted:,} rows of {self.name} are unusable ({reasons}), "
                f"such as {dict(zip(named, self._unusable_example(named)))}; check the column and time options, or "
                f"raise --max-rejected above {most:g}"
            )


def needed_conditions(settings: ReadSettings, needed: Sequence[str]) -> list[str]:
    """The conditions of which a row must meet one to be read at all; none if the first lets every row in."""
    return [option for option in needed if getattr(settings, option)] if needed and getattr(settings, needed[0]) else []


def names_day(settings: ReadSettings, options: Sequence[str] = ("train_where", *SCORING_CONDITIONS)) -> bool:
    return any(DAY in (getattr(settings, option) or "").lower() for option in options)


def for_format(settings: ReadSettings, kind: str) -> ReadSettings:
    """A sequence file has no columns to choose from."""
    fixed = {"user_col": "user", "action_col": "action", "time_col": "none", "order_col": None}
    return settings.replace(**fixed) if kind == "seq" else settings


def no_rows(settings: ReadSettings) -> pa.Table:
    """Stands in for an input that has not even a header."""
    times = (settings.time_col or "time").split(",")
    named = [settings.user_col, settings.action_col, *times, settings.order_col, *settings.attributes]
    named += [*settings.values, *settings.copy_columns]
    return pa.schema({name: pa.string() for name in named if name and name != "none"}).empty_table()


def check_names(names: Sequence[str], name: str, warnings: list[str]) -> None:
    if any(each.startswith(PREFIX) for each in names):
        raise UserError(f"column names that start with {PREFIX} are reserved; rename them in {name}")
    if WRITTEN_NAME in names:
        warnings.append(
            f"some traces of {name} share a name, and were kept apart as NAME, NAME (2) and so on; "
            f"the column {WRITTEN_NAME!r} has what they were called"
        )


def with_standard_columns(schema: pa.Schema, settings: ReadSettings) -> ReadSettings:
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


def time_columns(log: Log, name: str, settings: ReadSettings, warnings: list[str]) -> tuple[str | None, str | None]:
    """The columns of the time and of its date."""
    if settings.time_col == "none" or not (settings.time_col or matching(log.schema, "time")):
        if settings.time_col is None and not settings.order_col:
            warnings.append(f"{name} has no 'time' column, so events are in file order; name one with --time-col")
        return None, None
    return time_and_date(log, settings, warnings)


def further_columns(
    schema: pa.Schema, settings: ReadSettings, taken: Sequence[str | None]
) -> tuple[dict[str, str], dict[str, str]]:
    """The working column of each attribute column, and of each value column."""

    def working(kind: str, wanted: list[str]) -> dict[str, str]:
        names = [find_column(schema, each, f"{kind}_cols") for each in wanted]
        if len(set(names) - set(taken)) < len(names):
            raise UserError(f"--{kind}-cols must name each column once, and not the user, action or time")
        return {name: f"{PREFIX}{kind}{i}" for i, name in enumerate(names)}

    return working("attribute", settings.attributes), working("value", settings.values)


def copy_columns(schema: pa.Schema, settings: ReadSettings) -> list[str]:
    return [find_column(schema, each, "drop_copies") for each in settings.copy_columns]


def check_days(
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
