"""What scoring a block of users found, apart from its flag columns. The cutoff may be known only after all blocks."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from switchingflow.data.sequences import offsets_of
from switchingflow.method.incidents import incidents_of
from switchingflow.method.outputs import Block


class Findings(NamedTuple):
    users: pa.Table
    p_values: np.ndarray  # of every target
    cells: np.ndarray
    kinds: np.ndarray
    candidates: pa.Table  # the events that may be flagged, as `incidents_of` takes them

    @classmethod
    def of(
        cls, block: Block, micros: np.ndarray, shown: Callable[[np.ndarray], dict[str, pa.Array]], cutoff: float
    ) -> Findings:
        """`micros` has each target's parsed time. `shown` gives the numbered targets' time and action as written."""
        users, flags = pa.table(block.users), block.flags
        chosen = np.flatnonzero(flags["is_outlier"])
        owners = np.searchsorted(offsets_of(block.users["events"]), chosen, side="right") - 1
        own = {name: flags[name].take(chosen) for name in ("position", "kind", "p_value", "score", "reason")}
        candidates = pa.table({"user": users["user"].take(owners), "micros": micros[chosen]} | own | shown(chosen))
        if (before := block.context.p_value <= cutoff).any():
            owner, position, time, p_value = (column[before] for column in block.context)
            context = {"user": users["user"].take(owner), "micros": time, "position": position, "p_value": p_value}
            candidates = pa.concat_tables([candidates, pa.table(context)], promote_options="default")
            candidates = candidates.take(np.lexsort((candidates["position"].to_numpy(), np.append(owners, owner))))
        return cls(users, flags["p_value"], block.cells, block.kinds.astype(np.int8), candidates)

    def flagged(self, cutoff: float) -> pa.Table:
        return self.candidates.filter(pa.array(self.candidates["p_value"].to_numpy() <= cutoff))

    def users_at(self, cutoff: float) -> pa.Table:
        n_flags = np.diff(offsets_of(self.p_values <= cutoff)[offsets_of(self.users["events"].to_numpy())])
        return self.users.set_column(self.users.column_names.index("flags"), "flags", pa.array(n_flags))

    def incidents_at(self, cutoff: float) -> pa.Table:
        return incidents_of(self.flagged(cutoff))


def at_cutoff(flags: pa.Table, cutoff: float, kind: str | None = "kind") -> pa.Table:
    """The flags at another p-value cutoff. Rows that were not flagged before have no explanation.

    `kind` is what the table calls that column; those of format 1 have none.
    """
    flagged = flags["p_value"].to_numpy() <= cutoff
    kept = pa.array(np.arange(len(flags)), mask=~flagged)
    changed = {name: flags[name].take(kept) for name in ("expected", "reason", kind) if name}
    return pa.table(dict(zip(flags.column_names, flags.columns)) | changed | {"is_outlier": flagged})
