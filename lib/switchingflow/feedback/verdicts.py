"""People's verdicts, as stretches of users' events that were or were not real outliers."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.hashing import hashed
from switchingflow.data.histories import SECOND, Histories
from switchingflow.data.sequences import ranges

EVER = np.iinfo(np.int64)


@dataclass(frozen=True)
class Verdicts:
    """One element per verdict."""

    users: pa.Array
    first: np.ndarray  # microseconds, or positions
    last: np.ndarray
    labels: np.ndarray
    by_position: bool  # for a log without times
    unit: int  # the times are whole multiples of this
    n_unusable: int  # rows with a label, but no user or no usable time

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_whole_user(self) -> np.ndarray:
        return self.first == EVER.min

    @property
    def fingerprint(self) -> int:
        """Changes with any verdict, but not with their order."""
        return int((hashed(self.users) * (2 * (self.first ^ (self.last << 1) ^ self.labels) + 1)).sum())

    def without(self, numbers: np.ndarray) -> Verdicts:
        kept = np.setdiff1d(np.arange(len(self)), numbers)
        return dataclasses.replace(
            self, **{name: getattr(self, name).take(kept) for name in ("users", "first", "last", "labels")}
        )

    def events_in(self, block: Histories) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a verdict and an event that it is about. A time that matches none is tried as one that was cut
        or rounded to its unit.
        """
        owners = pd.Index(block.users.to_numpy(False)).get_indexer(self.users.to_numpy(False))
        starts, ends = np.zeros((2, len(self)), np.int64)
        for number in np.flatnonzero(owners >= 0):
            start, end = block.offsets[owners[number] : owners[number] + 2]
            ticks = block.times[start:end]
            ticks = np.arange(end - start) - np.minimum(ticks, 0) if self.by_position else ticks
            first, last = int(self.first[number]), int(self.last[number])
            low, high = np.searchsorted(ticks, first), np.searchsorted(ticks, last, side="right")
            if not self.is_whole_user[number] and (low == high or ticks[high - 1] != last or ticks[low] != first):
                rounded = self.unit // 2 * (self.unit <= SECOND)
                low, high = np.searchsorted(ticks, [first - rounded, last + self.unit])
            starts[number], ends[number] = start + low, start + high
        return np.repeat(np.arange(len(self)), ends - starts), ranges(starts, ends - starts)

    def settled(self, block: Histories) -> Settled:
        verdicts, events = self.events_in(block)
        said = np.zeros((2, 2, len(block.ids)), bool)  # [about the whole user, label, event]
        said[self.is_whole_user[verdicts].astype(int), self.labels[verdicts].astype(int), events] = True
        (fine, real), (fine_user, real_user) = said
        # That a real user also has fine events is no contradiction.
        is_disputed = (real & (fine | fine_user)) | (real_user & fine_user)
        involved = is_disputed[events] & ~(self.is_whole_user & self.labels)[verdicts] | (real_user & fine_user)[events]
        return Settled(
            (real | (real_user & ~fine)) & ~is_disputed,
            (fine | fine_user) & ~is_disputed,
            ~(real | fine),
            np.unique(verdicts),
            np.unique(verdicts[involved]),
        )


@dataclass(frozen=True)
class Settled:
    is_real: np.ndarray  # per event
    is_fine: np.ndarray
    by_user_alone: np.ndarray
    matched: np.ndarray  # numbers of verdicts
    disputed: np.ndarray
