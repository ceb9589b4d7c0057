"""Users' training events as they are stored in a model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from switchingflow.sequences import CONTEXT, Timelines


@dataclass(frozen=True)
class Histories:
    users: pa.Array
    keys: np.ndarray  # uint64 hash of each user
    offsets: np.ndarray
    ids: np.ndarray  # int64 hash of each action
    times: np.ndarray  # int64 microseconds; places in the sequence if the log has no times
    notes: np.ndarray

    def timelines(self) -> Timelines:
        """The histories as counted context, still to be encoded."""
        new = Timelines.of(self.offsets, self.keys, self.ids)
        return new.changed(
            notes=self.notes, origins=new.positions.astype(np.int32), roles=np.full_like(new.roles, CONTEXT)
        )

    def changed(self, notes: np.ndarray) -> Histories:
        return Histories(self.users, self.keys, self.offsets, self.ids, self.times, notes)
