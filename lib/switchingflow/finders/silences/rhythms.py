"""The stored table of rhythms: who comes regularly, how long they ever stayed away, and how often such records fall."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from switchingflow.data.histories import DAY
from switchingflow.finders.silences.series import ANY_ACTION
from switchingflow.finders.silences.shared_time import Lull, Week
from switchingflow.storing import stored

BEYOND = 1.5  # an absence is a silence only at this many times the series' longest


@stored(
    "users actions weekdays longest sorts lasts names name_offsets rates spreads week until last_lulls lull_rate "
    "lull_size beyond rarest most_between widest"
)
@dataclass(frozen=True)
class Rhythms:
    # One element for each regular series, in the order of `series_keys`.
    users: np.ndarray
    actions: np.ndarray
    weekdays: np.ndarray  # a bit for each day on which it is due
    longest: np.ndarray  # its longest absence, in the hours that count
    sorts: np.ndarray
    lasts: np.ndarray  # when it was last seen
    # The users' names, by ascending key, as UTF-8.
    names: np.ndarray
    name_offsets: np.ndarray
    # By sort: how often in a day a series began an absence past BEYOND, and the mean log of how far past.
    rates: np.ndarray
    spreads: np.ndarray
    week: Week
    until: int  # the end of the training log
    last_lulls: list[Lull]
    lull_rate: float  # a day
    lull_size: float  # the mean of what they lacked
    beyond: float = BEYOND
    # A silence is reported if an ordinary user has one this long on at most this share of days.
    rarest: float = 0.001
    # An input is taken to follow on from the training log if at most this share of a day's usual lies between.
    most_between: float = 0.1
    widest: int = 2 * 365 * DAY  # times further from an input's middle are strays

    def names_of(self, series: np.ndarray) -> list[str]:
        places = np.searchsorted(np.unique(self.users), self.users[series]).tolist()
        return [self.names[self.name_offsets[i] : self.name_offsets[i + 1]].tobytes().decode() for i in places]

    def p_values(self, series: np.ndarray, hours: np.ndarray) -> np.ndarray:
        """Returns the share of days on which such a user begins so long an absence, by a Pareto tail for each sort."""
        sorts, excess = self.sorts[series], np.log(np.maximum(hours, 1e-9) / (self.beyond * self.longest[series]))
        # A user has as many chances to drop an action as they have regular ones.
        owners = np.unique(self.users, return_inverse=True)[1]
        tries = np.where(self.actions == ANY_ACTION, 1, np.bincount(owners, self.actions != ANY_ACTION)[owners])[series]
        p_values = tries * self.rates[sorts] * np.exp(-np.maximum(excess, 0) / self.spreads[sorts])
        return np.where(excess > 0, np.clip(p_values, 1e-12, 1), 1.0)
