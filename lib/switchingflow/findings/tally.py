"""The counts from which a summary is made. Those of blocks add up, in any order."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.calibration.clumps import Count
from switchingflow.calibration.fdr import PValues
from switchingflow.data.histories import EARLIEST_DATE
from switchingflow.data.sequences import offsets_of
from switchingflow.findings.block import BlockResult
from switchingflow.kinds import BULK_NUMBERS, RUN
from switchingflow.phases.detect.outputs import CELLS, IN_SAMPLE_CELLS, MOST_SUSPICIOUS_FIRST
from switchingflow.stats.histogram import Histogram

N_FIRST_USERS = 5  # that the printed answer names
BULK_P_VALUE = 0.05  # up to which an event counts as part of a bulk, whatever the cutoff


@dataclass(frozen=True)
class InputCounts:
    """What an input holds, whatever the cutoff."""

    later: PValues  # of the events that the model was not fitted on
    own: PValues  # of those of the training log
    own_single: PValues  # the same, without those that are best explained as part of a run or a bulk
    later_squares: int  # the sum over users of their number of such events, squared
    own_squares: int
    later_users: PValues  # of the users whose events are mostly later ones
    masked_users: PValues  # the same, of those who have an event under the mask
    later_least: PValues  # each user's smallest, among their later events
    own_least: PValues
    clear: int  # the later events that a source calls clear outliers

    @classmethod
    def of(cls, block: BlockResult, without: np.ndarray | bool = False) -> InputCounts:
        """Counts the events that no rule ignores, and that are not under the mask."""
        is_kept = (block.rules < 0) & np.logical_not(without)
        is_own = np.isin(block.cells, IN_SAMPLE_CELLS)
        is_later, is_own = is_kept & ~is_own, is_kept & is_own
        later, own, single = (
            PValues.of(block.p_values[mask])
            for mask in (is_later, is_own, is_own & (block.kinds != RUN) & ~np.isin(block.kinds, BULK_NUMBERS))
        )
        offsets = offsets_of(block.users["events"].to_numpy())
        later_squares, own_squares = (
            int((np.diff(offsets_of(mask)[offsets]) ** 2).sum()) for mask in (is_later, is_own)
        )
        n_later, least = np.diff(offsets_of(is_later)[offsets]), []
        for mask in (is_later, is_own):
            smallest = np.minimum.reduceat(np.where(mask, block.p_values, np.inf), offsets[:-1])
            least.append(PValues.of(smallest[np.isfinite(smallest)]))
        is_masked = np.logical_or.reduceat(without | np.zeros_like(is_own), offsets[:-1])
        by_user, is_new = block.users["p_value"].to_numpy(), 2 * n_later > np.diff(offsets)
        users, masked = (PValues.of(by_user[is_new & mask]) for mask in (~is_masked, is_masked))
        n_clear = (block.is_clear & is_later).sum()
        return cls(later, own, single, later_squares, own_squares, users, masked, least[0], least[1], int(n_clear))

    @classmethod
    def of_nothing(cls) -> InputCounts:
        nothing = PValues.of(np.empty(0))
        return cls(nothing, nothing, nothing, 0, 0, nothing, nothing, nothing, nothing, 0)

    def __add__(self, other: InputCounts) -> InputCounts:
        return InputCounts(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def later_within(self, level: float) -> Count:
        return Count(int(self.later.within(level)), self.later.size, self.later_squares / max(self.later.size, 1))


@dataclass(frozen=True)
class Tally:
    by_cell: np.ndarray  # events by CELLS, and by whether they are flagged
    unexplained: InputCounts  # without the flags that a change explains, which are no outliers
    steady: InputCounts  # without what comes in bulk, which is no drift,
    steady_by_cell: np.ndarray  # and those events by CELLS
    flags: Counter[tuple[str, float, bool]]  # by kind, p-value (rounded up to the cutoff over 2^n), and if explained
    ignored: Counter[int]  # flags, by the number of the rule
    users: list[dict[str, Any]]  # the most suspicious of each block
    times: Histogram
    flag_times: Histogram
    p_values: PValues  # of the events that no rule ignores

    @classmethod
    def of(cls, block: BlockResult, cutoff: float, changes: pa.Table) -> Tally:
        within, is_kept = block.p_values <= cutoff, block.rules < 0
        by_cell = np.bincount(2 * block.cells + (within & is_kept), minlength=2 * int(np.prod(CELLS)))
        flagged = block.flagged(cutoff, changes).filter(pc.field("position") >= 0)
        levels = cutoff / 2 ** np.floor(np.log2(cutoff / flagged["p_value"].to_numpy()))
        users = block.users_at(cutoff).filter(pc.field("flags") > 0).sort_by(MOST_SUSPICIOUS_FIRST)
        has_change, is_explained = flagged["change"].is_valid().to_numpy(), np.zeros(len(within), bool)
        is_explained[flagged["target"].to_numpy()[has_change]] = True
        is_bulk = np.isin(block.kinds, BULK_NUMBERS) & (block.p_values <= max(cutoff, BULK_P_VALUE))
        return cls(
            by_cell.reshape(*CELLS, 2),
            InputCounts.of(block, is_explained),
            InputCounts.of(block, is_bulk),
            np.bincount(block.cells[is_kept & ~is_bulk], minlength=int(np.prod(CELLS))).reshape(CELLS),
            Counter(zip(flagged["kind"].to_pylist(), levels.tolist(), has_change.tolist())),
            Counter(block.rules[within & ~is_kept].tolist()),
            users.slice(0, N_FIRST_USERS).to_pylist(),
            block.times,
            Histogram.of(flagged["micros"].to_numpy()),
            PValues.of(block.p_values[is_kept]),
        )

    @classmethod
    def of_nothing(cls) -> Tally:
        counts, times, by_cell = InputCounts.of_nothing(), Histogram.of(np.empty(0)), np.zeros((*CELLS, 2), np.int64)
        return cls(by_cell, counts, counts, by_cell[..., 0], Counter(), Counter(), [], times, times, counts.own)

    def __add__(self, other: Tally) -> Tally:
        return Tally(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def flag_table(self) -> pd.DataFrame:
        rows = [(*key, count) for key, count in sorted(self.flags.items())]
        return pd.DataFrame(rows, columns=["kind", "p_value", "is_explained", "count"]).astype(
            {"p_value": float, "is_explained": bool, "count": int}
        )

    def over_time(self) -> dict[str, Any] | None:
        """Returns the events and flags in equal stretches of time, where times are dates."""
        if (low := self.times.low) < EARLIEST_DATE:
            return None
        ends = np.array([low, self.times.high], "M8[us]").astype("M8[m]")
        first, last = (str(each).replace("T", " ") + " UTC" for each in ends)
        flags = self.flag_times.over(low, self.times.high) if len(self.flag_times.counts) else 0 * self.times.counts
        return {"events": self.times.counts.tolist(), "flags": flags.tolist(), "from": first, "to": last}

    def first_users(self) -> list[dict[str, Any]]:
        first = sorted(self.users, key=lambda user: (user["p_value"], -user["score"], user["user"]))[:N_FIRST_USERS]
        return [{name: user[name] for name in ("user", "p_value", "flags", "events")} for user in first]
