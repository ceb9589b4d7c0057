"""Whether a file lists its newest events first, which decides the order of events that share a time."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

FEWEST_STEPS, MAJORITY = 3, 9


class Steps(NamedTuple):
    """How often time falls and rises from one row to the next: among a user's rows, and among all."""

    user_falls: int
    user_rises: int
    falls: int
    rises: int

    @property
    def newest_first(self) -> bool:
        if self.user_falls >= max(FEWEST_STEPS, MAJORITY * self.user_rises):
            return True
        return not self.user_rises and self.falls >= max(FEWEST_STEPS, MAJORITY * self.rises)


def steps_of(users: pd.Series, times: pd.Series) -> Steps:
    """For one file's rows, in its order."""
    own, overall = times.groupby(users).diff(), times.diff()
    return Steps(*(int(mask.sum()) for mask in (own < 0, own > 0, overall < 0, overall > 0)))
