"""What one pass over the normalised rows counts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.columns import PROBLEM, ROLE, TIME
from switchingflow.io.tables.texts import mask_of, where
from switchingflow.io.times import strays
from switchingflow.reading.plan import CONDITION_COLUMNS, FINER
from switchingflow.reading.spellings import Spellings

COUNT = "count"


class Profile(NamedTuple):
    """The profiles of batches add up by position."""

    tallies: list[pa.Table]
    periods: list[strays.Period]  # of the usable rows
    traits: Counter[tuple[str, str]]  # by working column, how many values are "infinite" or "nonzero"
    spellings: tuple[Spellings, ...]  # of each column of texts

    @classmethod
    def of(cls, table: pa.Table, texts: Sequence[str], values: Sequence[str]) -> Profile:
        traits = Counter({(name, "infinite"): int(mask_of(pc.is_inf(table[name])).sum()) for name in values})
        if FINER in table.column_names:
            traits[FINER, "nonzero"] = int(np.count_nonzero(table[FINER].to_numpy()))
        periods = strays.periods_of(usable(table.select([TIME, PROBLEM]))[TIME].to_numpy())
        return cls([tally(table)], periods, traits, tuple(Spellings.of(table, name) for name in texts))


def usable(table: pa.Table) -> pa.Table:
    return table if table[PROBLEM].null_count == len(table) else where(table, mask_of(table[PROBLEM].is_null()))


def tally(table: pa.Table) -> pa.Table:
    """Counts the rows by their role, their problem and the conditions that they meet."""
    by = [name for name in (ROLE, PROBLEM, *CONDITION_COLUMNS.values()) if name in table.column_names]
    counts = table.select(by).group_by(by, use_threads=False).aggregate([([], "count_all")])
    return counts.rename_columns({"count_all": COUNT})
