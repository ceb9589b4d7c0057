"""Each user's events, and those of each of their actions, reduced to the hours in which there were any."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from switchingflow.data.counts import SparseCounts
from switchingflow.finders.silences.shared_time import HOUR

ANY_ACTION = 0  # in place of an action's id, for the series of all of a user's events


def series_keys(users: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Both are hashes already."""
    return users.view(np.int64) ^ actions * np.int64(0x2545F4914F6CDD1D)


class Sightings(NamedTuple):
    """One element for each series and hour with events. Each series' are together and in order."""

    users: np.ndarray  # keys
    actions: np.ndarray
    firsts: np.ndarray  # the times of the hour's first and last event
    lasts: np.ndarray

    @classmethod
    def of(cls, users: np.ndarray, actions: np.ndarray, times: np.ndarray) -> Sightings:
        """The events of each series must be together and in order."""
        opens = _opens(users, actions) | (np.diff(times // HOUR, prepend=0) != 0)
        return cls(users[opens], actions[opens], times[opens], times[np.roll(opens, -1)])

    @classmethod
    def of_users(cls, users: np.ndarray, times: np.ndarray) -> Sightings:
        return cls.of(users, np.full(len(users), ANY_ACTION), times)

    @classmethod
    def of_all(cls, users: np.ndarray, actions: np.ndarray, times: np.ndarray) -> Sightings:
        """The events of each user must be together and in order."""
        order = np.argsort(actions, kind="stable")
        parts = cls.of_users(users, times), cls.of(users[order], actions[order], times[order])
        return cls(*map(np.concatenate, zip(*parts)))

    @property
    def opens(self) -> np.ndarray:
        """Marks the first of each series."""
        return _opens(self.users, self.actions)

    def where(self, mask: np.ndarray) -> Sightings:
        return Sightings(*(column[mask] for column in self))


def _opens(users: np.ndarray, actions: np.ndarray) -> np.ndarray:
    opens = (users != np.roll(users, 1)) | (actions != np.roll(actions, 1))
    opens[:1] = True
    return opens


def users_by_hour(users: np.ndarray, times: np.ndarray) -> SparseCounts:
    return SparseCounts.of(Sightings.of_users(users, times).firsts // HOUR)
