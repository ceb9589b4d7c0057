"""Users' events as they are read, and as they are stored in a model."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from switchingflow.data.sequences import CONTEXT, NO_GAP, Timelines

SECOND = 1_000_000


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
    times: np.ndarray  # int64 microseconds; all zero if the log has no times
    states: np.ndarray
    attributes: np.ndarray  # int64 [events, columns]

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
        )

    def replace(self, **values: Any) -> Self:
        return dataclasses.replace(self, **values)
