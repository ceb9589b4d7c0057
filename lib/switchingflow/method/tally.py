"""The counts from which a summary is made. Those of blocks add up, in any order."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from switchingflow.data.sequences import offsets_of
from switchingflow.kinds import RUN
from switchingflow.method.findings import Findings
from switchingflow.method.outputs import CELLS, IN_SAMPLE_CELLS, MOST_SUSPICIOUS_FIRST
from switchingflow.stats.clumps import Count
from switchingflow.stats.fdr import PValues

N_FIRST_USERS = 5  # that the printed answer names


@dataclass(frozen=True)
class InputCounts:
    """What an input holds, whatever the cutoff."""

    later: PValues  # of the events that the model was not fitted on
    own: PValues  # of those of the training log
    own_single: PValues  # the same, without those that a run explains best
    later_squares: int  # the sum over users of their number of such events, squared
    own_squares: int

    @classmethod
    def of(cls, findings: Findings) -> InputCounts:
        is_own = np.isin(findings.cells, IN_SAMPLE_CELLS)
        later, own, single = (
            PValues.of(findings.p_values[mask]) for mask in (~is_own, is_own, is_own & (findings.kinds != RUN))
        )
        offsets = offsets_of(findings.users["events"].to_numpy())
        squares = (int((np.diff(offsets_of(mask)[offsets]) ** 2).sum()) for mask in (~is_own, is_own))
        return cls(later, own, single, *squares)

    @classmethod
    def of_nothing(cls) -> InputCounts:
        nothing = PValues.of(np.empty(0))
        return cls(nothing, nothing, nothing, 0, 0)

    def __add__(self, other: InputCounts) -> InputCounts:
        return InputCounts(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def later_within(self, level: float) -> Count:
        return Count(int(self.later.within(level)), self.later.size, self.later_squares / max(self.later.size, 1))


@dataclass(frozen=True)
class Tally:
    by_cell: np.ndarray  # events by CELLS, and by whether they are flagged
    counts: InputCounts
    flags: Counter[tuple[str, float]]  # by kind, and by p-value rounded up to the cutoff over a power of two
    users: list[dict[str, Any]]  # the most suspicious of each block

    @classmethod
    def of(cls, findings: Findings, cutoff: float) -> Tally:
        by_cell = np.bincount(2 * findings.cells + (findings.p_values <= cutoff), minlength=2 * int(np.prod(CELLS)))
        flagged = findings.flagged(cutoff).filter(pc.field("position") >= 0)
        levels = cutoff / 2 ** np.floor(np.log2(cutoff / flagged["p_value"].to_numpy()))
        users = findings.users_at(cutoff).filter(pc.field("flags") > 0).sort_by(MOST_SUSPICIOUS_FIRST)
        return cls(
            by_cell.reshape(*CELLS, 2),
            InputCounts.of(findings),
            Counter(zip(flagged["kind"].to_pylist(), levels.tolist())),
            users.slice(0, N_FIRST_USERS).to_pylist(),
        )

    @classmethod
    def of_nothing(cls) -> Tally:
        return cls(np.zeros((*CELLS, 2), np.int64), InputCounts.of_nothing(), Counter(), [])

    def __add__(self, other: Tally) -> Tally:
        return Tally(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def flag_table(self) -> pd.DataFrame:
        rows = [(*key, count) for key, count in sorted(self.flags.items())]
        return pd.DataFrame(rows, columns=["kind", "p_value", "count"]).astype({"p_value": float, "count": int})

    def first_users(self) -> list[dict[str, Any]]:
        first = sorted(self.users, key=lambda user: (user["p_value"], -user["score"], user["user"]))[:N_FIRST_USERS]
        return [{name: user[name] for name in ("user", "p_value", "flags", "events")} for user in first]
