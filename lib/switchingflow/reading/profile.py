"""What one pass over the normalised rows counts, and the ids that look like one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.hashing import hashed
from switchingflow.io.tables import ids
from switchingflow.io.tables.columns import KEY, PROBLEM, ROLE, TIME
from switchingflow.io.tables.texts import encoded, mask_of, where
from switchingflow.io.times import strays
from switchingflow.reading.plan import CONDITION_COLUMNS, FINER, WRITTEN
from switchingflow.reading.rows import Batches

COUNT = "count"


class Profile(NamedTuple):
    """The profiles of batches add up by position."""

    tallies: list[pa.Table]
    periods: list[strays.Period]  # of the usable rows
    # By working column and trait: how many values are "infinite" or "nonzero", and how many batches have an id that
    # has "upper" or "lower" case, or is "odd" in another way.
    traits: Counter[tuple[str, str]]

    @classmethod
    def of(cls, table: pa.Table, texts: Sequence[str], values: Sequence[str]) -> Profile:
        traits = Counter({(name, "infinite"): int(mask_of(pc.is_inf(table[name])).sum()) for name in values})
        if FINER in table.column_names:
            traits[FINER, "nonzero"] = int(np.count_nonzero(table[FINER].to_numpy()))
        for name in texts:
            written = _written(table, name)
            traits[name, "odd"] = bool(pc.any(pc.ends_with(written, ".0")).as_py())
            traits[name, "upper"] = not pc.utf8_lower(written).equals(written)
            traits[name, "lower"] = not pc.utf8_upper(written).equals(written)
        return cls([tally(table)], strays.periods_of(usable(table.select([TIME, PROBLEM]))[TIME].to_numpy()), traits)

    def may_have_lookalikes(self, name: str) -> bool:
        return bool(self.traits[name, "odd"] or (self.traits[name, "upper"] and self.traits[name, "lower"]))


def usable(table: pa.Table) -> pa.Table:
    return table if table[PROBLEM].null_count == len(table) else where(table, mask_of(table[PROBLEM].is_null()))


def tally(table: pa.Table) -> pa.Table:
    """Counts the rows by their role, their problem and the conditions that they meet."""
    by = [name for name in (ROLE, PROBLEM, *CONDITION_COLUMNS.values()) if name in table.column_names]
    counts = table.select(by).group_by(by, use_threads=False).aggregate([([], "count_all")])
    return counts.rename_columns({"count_all": COUNT})


def _written(table: pa.Table, name: str) -> pa.Array:
    """Returns the distinct ids of a column, as the input spells them."""
    return encoded(table[name + WRITTEN if name + WRITTEN in table.column_names else name]).dictionary


def lookalike_warnings(rows: Batches, names: Mapping[str, str], exact: bool) -> list[str]:
    """`names` has what the input calls each working column. Spellings of one id meet by the hash of what they share."""
    columns = list(names)

    def spellings(table: pa.Table) -> pa.Table:
        texts = [_written(table, name).cast(pa.large_string()) for name in columns]
        numbers, both = np.repeat(np.arange(len(texts)), list(map(len, texts))), pa.concat_arrays(texts)
        return pa.table({"column": numbers, "text": both, KEY: hashed(ids.folded(both))})

    def examples(table: pa.Table) -> list[list[tuple[ids.Pair | None, ids.Pair | None]]]:
        own = (table["text"].filter(pc.equal(table["column"], number)) for number in range(len(columns)))
        return [[ids.lookalikes(texts.unique().drop_null()) for texts in own]]

    warnings = []
    by_column = zip(*rows.mapped(spellings).grouped(KEY, lambda table: table).total(examples))
    for name, found in zip(names.values(), by_column):
        floats, cases = (min(filter(None, pairs), default=None) for pairs in zip(*found))
        warnings += ids.lookalike_warnings(name, floats, cases, exact)
    return warnings
