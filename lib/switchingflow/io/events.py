"""What the events of both engines have in common: which columns they use, and their tallies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.fields import renamed
from switchingflow.io.templates.mining import Templates
from switchingflow.options import ReadSettings

SCORING_CONDITIONS = ["input_where", "context_where"]
NO_USER, NO_ACTION, NO_TIME = "no user", "no action", "no usable time"
STRAY_TIME = "a time far from all the others"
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
    derived: tuple[str, ...] = ()  # those of `columns` that were made from the others
    templates: Templates | None = None  # if the actions are their templates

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
