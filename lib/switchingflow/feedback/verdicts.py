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
    on_alerts: dict[str, bool] = dataclasses.field(default_factory=dict)  # the labels of the rows that name one
    of_alerts: Verdicts | None = None  # alerts' stretches: real ones stay out of a fit. They teach no weights

    def __len__(self) -> int:
        return len(self.labels)

    def __bool__(self) -> bool:
        return bool(len(self) or self.of_alerts)

    @property
    def is_only_on_alerts(self) -> bool:
        return bool(self.on_alerts or self.of_alerts) and not (len(self) or self.n_unusable)

    @property
    def is_whole_user(self) -> np.ndarray:
        return self.first == EVER.min

    @property
    def fingerprint(self) -> int:
        """Changes with any verdict, but not with their order."""
        own = int((hashed(self.users) * (2 * (self.first ^ (self.last << 1) ^ self.labels) + 1)).sum())
        return own + (3 * self.of_alerts.fingerprint if self.of_alerts else 0)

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

    def in_alerts(self, block: Histories) -> np.ndarray:
        """[(real, fine), events]."""
        found = np.zeros((2, len(block.ids)), bool)
        if self.of_alerts:
            alerts, events = self.of_alerts.events_in(block)
            found[1 - self.of_alerts.labels[alerts], events] = True
        return found

    def settled(self, block: Histories) -> Settled:
        """Where verdicts differ on an event, the one about fewer events wins. Those about as many contradict."""
        verdicts, events = self.events_in(block)
        widths = np.where(self.is_whole_user, EVER.max - 1, np.bincount(verdicts, minlength=len(self)))[verdicts]
        narrowest = np.full((2, len(block.ids)), EVER.max)  # [label, event]
        np.minimum.at(narrowest, (self.labels[verdicts].astype(int), events), widths)
        fine, real = narrowest
        is_disputed = (fine == real)[events] & (widths == real[events])
        return Settled(
            real < fine,
            fine < real,
            np.minimum(fine, real) >= EVER.max - 1,
            np.unique(verdicts),
            np.unique(verdicts[is_disputed]),
        )


@dataclass(frozen=True)
class Settled:
    is_real: np.ndarray  # per event
    is_fine: np.ndarray
    by_user_alone: np.ndarray
    matched: np.ndarray  # numbers of verdicts
    disputed: np.ndarray
