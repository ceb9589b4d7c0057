"""Users' training events as they are stored in a model."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from switchingflow.data.sequences import CONTEXT, Timelines


@dataclass(frozen=True)
class Histories:
    users: pa.Array
    keys: np.ndarray  # uint64 hash of each user
    offsets: np.ndarray
    ids: np.ndarray  # int64 hash of each action
    times: np.ndarray  # int64 microseconds; places in the sequence if the log has no times
    states: np.ndarray

    def timelines(self) -> Timelines:
        """The histories as in-sample context, still to be encoded."""
        new = Timelines.of(self.offsets, self.keys, self.ids)
        return new.replace(
            states=self.states, history_index=new.positions.astype(np.int32), roles=np.full_like(new.roles, CONTEXT)
        )

    def replace(self, **values: Any) -> Self:
        return dataclasses.replace(self, **values)
