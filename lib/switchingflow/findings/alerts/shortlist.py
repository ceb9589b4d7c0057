"""The users' days that the alerts look at. Those of blocks add up in any order, and stay bounded."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.findings.alerts.user_days import USER_DAY_SCHEMA

MOST_USER_DAYS = 200_000  # far more than any budget could raise


@dataclass(frozen=True)
class Shortlist:
    """All days of the watched users, and of the most suspicious ones until there are `most`."""

    held: pa.Table  # up to twice as many, so that they need not be picked after every block
    n_all: int  # with those that were left out
    watched: pa.Array
    most: int

    @classmethod
    def watching(cls, users: Collection[str]) -> Shortlist:
        """With no days yet."""
        return cls(USER_DAY_SCHEMA.empty_table(), 0, pa.array(users, pa.string()), MOST_USER_DAYS)

    def with_days(self, rows: pa.Table, n_all: int | None = None) -> Shortlist:
        """Of further users."""
        n_all = self.n_all + (len(rows) if n_all is None else n_all)
        both = Shortlist(pa.concat_tables([self.held, rows.cast(USER_DAY_SCHEMA)]), n_all, self.watched, self.most)
        return replace(both, held=both.rows()) if len(both.held) > 2 * self.most else both

    def __add__(self, other: Shortlist) -> Shortlist:
        return self.with_days(other.held, other.n_all)

    def __reduce__(self) -> tuple[Any, ...]:
        return Shortlist, (self.rows(), self.n_all, self.watched, self.most)

    def rows(self) -> pa.Table:
        """A user's days share one priority. Equal users go by their names."""
        if len(self.held) <= self.most:
            return self.held
        users, priorities = self.held["user"], self.held["priority"].to_numpy()
        least = np.partition(priorities, -self.most)[-self.most]
        is_above, is_tied = priorities > least, priorities == least
        last = users.filter(is_tied).sort()[self.most - int(is_above.sum()) - 1]
        is_kept = is_above | (is_tied & pc.less_equal(users, last).to_numpy())
        return self.held.filter(is_kept | pc.is_in(users, self.watched).to_numpy())
