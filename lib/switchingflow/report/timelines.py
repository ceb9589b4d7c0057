"""The events around a position in a user's sequence, for the page and for notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.report.sources import Source
from switchingflow.report.templates import render

BEFORE, AFTER = 6, 18


@dataclass(frozen=True)
class Timeline:
    """A part of one user's sequence. A notebook shows it as in the report; `events` is the table behind it."""

    user: str
    events: pd.DataFrame

    def _repr_html_(self) -> str:
        return render("timeline.html", timeline=self)


def as_shown(source: Source, flags: pa.Table) -> pd.DataFrame:
    """Rows of the flags under their plain names, with the times as text."""
    plain = source.plain(flags)
    return plain.to_pandas().assign(time=source.shown.time_text(plain["time"]).to_numpy())


def around(source: Source, users: Sequence[str], starts: Sequence[int]) -> pd.DataFrame:
    """The events around each user's start, by position. A user may be there more than once."""
    steps = np.arange(-BEFORE, AFTER + 1)
    wanted = {
        "user": pa.array(users, pa.string()).take(np.repeat(np.arange(len(users)), len(steps))),
        "position": (np.array(starts, np.int64)[:, None] + steps).ravel(),
    }
    return as_shown(source, source.flags_at(pa.table(wanted))).sort_values("position")


def of_users(source: Source, users: Sequence[str], starts: Sequence[int]) -> list[Timeline]:
    events = around(source, users, starts)
    if model := source.model:
        vocabulary = model.fitted.scorer.model.vocabulary
        events["popularity"] = events.action.map(pd.Series(vocabulary.gamma[:-1], vocabulary.names))
    return [Timeline(user, events[events.user == user].drop(columns="user").reset_index(drop=True)) for user in users]
