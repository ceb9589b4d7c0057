"""Users' events as they are read, and as they are stored in a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from switchingflow.data.sequences import CONTEXT, NO_GAP, Timelines, offsets_of, ranges

SECOND = 1_000_000
DAY = 86_400 * SECOND
EARLIEST_DATE = 10**8 * SECOND  # 1973; smaller times are counters
PER_EVENT = ("ids", "times", "states", "attributes", "values")


def gaps_of(times: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    gaps = (np.diff(times, prepend=0) / SECOND).astype(np.float32)
    gaps[offsets[:-1][np.diff(offsets) > 0]] = NO_GAP
    return np.where(gaps < 0, np.float32(NO_GAP), gaps)


@dataclass(frozen=True)
class Histories:
    users: pa.Array
    keys: np.ndarray  # uint64 hash of each user
    offsets: np.ndarray
    ids: np.ndarray  # int64 hash of each action
    times: np.ndarray  # int64 microseconds. Without times: 0, less the user's events that the fit left out before it
    states: np.ndarray
    attributes: np.ndarray  # int64 [events, columns]
    values: np.ndarray  # float64 [events, columns], NaN where one is missing

    def timelines(self) -> Timelines:
        """The histories as in-sample context, still to be encoded."""
        new = Timelines.of(self.offsets, self.keys, self.ids)
        return new.replace(
            states=self.states,
            history_index=new.positions.astype(np.int32),
            roles=np.full_like(new.roles, CONTEXT),
            gaps=gaps_of(self.times, self.offsets),
            times=self.times,
            attributes=self.attributes,
            values=self.values,
        )

    def select(self, chosen: np.ndarray) -> Histories:
        """These users' histories; -1 gives an empty one, with no id."""
        lengths = np.append(np.diff(self.offsets), 0)[chosen]
        events, users = ranges(self.offsets[chosen], lengths), self.users.take(pa.array(chosen, mask=chosen < 0))
        columns = (getattr(self, name).take(events, axis=0) for name in PER_EVENT)
        return Histories(users, np.append(self.keys, np.uint64(0))[chosen], offsets_of(lengths), *columns)

    def where(self, mask: np.ndarray) -> Histories:
        """The events under the mask, of the users who have any."""
        offsets = offsets_of(mask)[self.offsets]
        kept = self.replace(offsets=offsets, **{name: getattr(self, name)[mask] for name in PER_EVENT})
        return kept.select(np.flatnonzero(np.diff(offsets)))

    @staticmethod
    def concatenate(parts: Sequence[Histories]) -> Histories:
        keys, *columns = (np.concatenate([getattr(part, name) for part in parts]) for name in ("keys", *PER_EVENT))
        offsets = offsets_of(np.concatenate([np.diff(part.offsets) for part in parts]))
        return Histories(pa.concat_arrays([part.users for part in parts]), keys, offsets, *columns)

    def split(self, n: int) -> list[Histories]:
        """At most n runs of users, with about as many events each."""
        numbers = self.offsets[:-1] * n // max(len(self.ids), 1)
        return [self.select(np.flatnonzero(numbers == number)) for number in np.unique(numbers)]

    def replace(self, **values: Any) -> Self:
        return dataclasses.replace(self, **values)
