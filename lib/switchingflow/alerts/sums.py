"""One user's evidence, added up over their days as in a CUSUM chart (Page, 1954)."""

from __future__ import annotations

from dataclasses import dataclass

from switchingflow.findings.incidents import PENALTY
from switchingflow.storing import stored

# Of a user's days with events. After this many ordinary ones in a row, whatever it was is over.
QUIET_DAYS = 3
# And after this many days without any event.
ABSENT_DAYS = 14


@stored("day evidence before quiet")
@dataclass(kw_only=True, slots=True, eq=False)
class Sum:
    """A day's evidence is -log of its p-value, and adds what it has over PENALTY."""

    day: int  # the latest with events; more of it may come
    evidence: float = 0.0  # of that day
    before: float = 0.0  # the sum up to the day before
    quiet: int = 0  # the ordinary days in a row, up to the day before

    @property
    def level(self) -> float:
        return max(self.before + self.evidence - PENALTY, 0.0)

    @property
    def is_odd(self) -> bool:
        return self.evidence > PENALTY

    def has_gone_quiet(self, today: int) -> bool:
        """Once the latest day is over."""
        return (not self.is_odd and self.quiet + 1 >= QUIET_DAYS) or today - self.day > ABSENT_DAYS

    def has_ended(self, today: int) -> bool:
        return not self.level or self.has_gone_quiet(today)

    def begin_day(self, today: int) -> None:
        self.before, self.quiet = self.level, 0 if self.is_odd else self.quiet + 1
        self.day, self.evidence = today, 0.0
