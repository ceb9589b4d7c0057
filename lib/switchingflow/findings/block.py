"""What scoring a block of users found, apart from its flag columns. The cutoff may be known only after all blocks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.sequences import offsets_of
from switchingflow.findings.incidents import PENALTY, incidents_of
from switchingflow.phases.detect.outputs import IGNORED_BY, Block
from switchingflow.stats.histogram import Histogram


class Timing(NamedTuple):
    """What a block keeps of its targets until the changes are known."""

    micros: np.ndarray
    odd: np.ndarray  # the targets that add to a stretch,
    keys: np.ndarray  # and their keys, by which a change may explain them
    zone: str
    complete: bool

    @classmethod
    def of(cls, micros: np.ndarray, p_values: np.ndarray, keys: np.ndarray, zone: str, complete: bool) -> Timing:
        odd = np.flatnonzero(p_values < np.exp(-PENALTY))
        return cls(micros, odd, keys[odd], zone, complete)


class BlockResult(NamedTuple):
    users: pa.Table
    p_values: np.ndarray  # of every target
    cells: np.ndarray
    kinds: np.ndarray
    rules: np.ndarray  # the number of the one that it meets, or -1
    is_clear: np.ndarray
    candidates: pa.Table  # the events that may be flagged, as `incidents_of` takes them, with their `target` number
    keys: np.ndarray  # of the candidates among the targets, by which a change may explain them
    times: Histogram
    has_times: bool
    timing: Timing

    @classmethod
    def of(
        cls,
        block: Block,
        timing: Timing,
        shown: Callable[[np.ndarray], dict[str, pa.Array]],
        cutoff: float,
        keys: np.ndarray,
        has_times: bool,
    ) -> BlockResult:
        """`shown` gives the numbered targets' time and action as written."""
        users, flags, micros = pa.table(block.users), block.flags, timing.micros
        chosen = np.flatnonzero(flags["is_outlier"])
        owners = np.searchsorted(offsets_of(block.users["events"]), chosen, side="right") - 1
        own = {name: flags[name].take(chosen) for name in ("position", "kind", "p_value", "score", "reason")}
        own |= {
            "user": users["user"].take(owners),
            "micros": micros[chosen],
            "target": chosen,
            "beyond": block.beyond[chosen],
        }
        candidates = pa.table(own | shown(chosen))
        if (before := block.context.p_value <= cutoff).any():
            owner, position, time, p_value = (column[before] for column in block.context)
            context = {"user": users["user"].take(owner), "micros": time, "position": position, "p_value": p_value}
            candidates = pa.concat_tables([candidates, pa.table(context)], promote_options="default")
            candidates = candidates.take(np.lexsort((candidates["position"].to_numpy(), np.append(owners, owner))))
        per_target = flags["p_value"], block.cells, block.kinds.astype(np.int8), block.rules, block.is_clear
        return cls(users, *per_target, candidates, keys[chosen], Histogram.of(micros), has_times, timing)

    def flagged(self, cutoff: float, changes: pa.Table) -> pa.Table:
        """Returns the flags, each with the `change` that explains it or its flagged neighbour."""
        table, causes = self.candidates, changes.filter(changes["key"].is_valid())
        is_flagged, positions, none = table["p_value"].to_numpy() <= cutoff, table["position"].to_numpy(), len(causes)
        numbers = np.full(len(table), none)
        for keys in self.keys.T if len(causes) else ():
            found = pd.Index(causes["key"].to_numpy()).get_indexer(keys) % (none + 1)
            numbers[positions >= 0] = np.minimum(numbers[positions >= 0], found)  # the most serious comes first
        numbers, positions, table = numbers[is_flagged], positions[is_flagged], table.filter(is_flagged)
        follows = (np.diff(table["target"].fill_null(-9).to_numpy(), prepend=-9) == 1) & (positions > 0)
        before, after = np.where(follows, np.roll(numbers, 1), none), np.roll(np.where(follows, numbers, none), -1)
        numbers = np.where(numbers < none, numbers, np.minimum(before, after))
        names = [*causes["change"].to_pylist(), None]
        return table.append_column("change", pa.array(names, pa.string()).take(numbers))

    def users_at(self, cutoff: float) -> pa.Table:
        flagged = (self.p_values <= cutoff) & (self.rules < 0)
        n_flags = np.diff(offsets_of(flagged)[offsets_of(self.users["events"].to_numpy())])
        return self.users.set_column(self.users.column_names.index("flags"), "flags", pa.array(n_flags))

    def incidents_at(self, cutoff: float, changes: pa.Table) -> pa.Table:
        return incidents_of(self.flagged(cutoff, changes), self.has_times)


def at_cutoff(flags: pa.Table, cutoff: float, columns: Mapping[str, Any]) -> pa.Table:
    """Returns the flags at another p-value cutoff. Rows that were not flagged before have no explanation.

    `columns` says what the table calls its `kind` and IGNORED_BY, if it has them.
    """
    within = flags["p_value"].to_numpy() <= cutoff
    flagged = within & flags[IGNORED_BY].is_null().to_numpy() if IGNORED_BY in columns else within
    kept = pa.array(np.arange(len(flags)), mask=~within)
    changed = {name: flags[name].take(kept) for name in ("expected", "reason", columns.get("kind")) if name}
    return pa.table(dict(zip(flags.column_names, flags.columns)) | changed | {"is_outlier": flagged})
