"""Finds ids that look like one, such as 'Bob' and 'bob', or '7' and '7.0'."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.hashing import hashed
from switchingflow.io.tables import ids
from switchingflow.io.tables.columns import KEY
from switchingflow.io.tables.texts import encoded
from switchingflow.reading.plan import WRITTEN
from switchingflow.reading.rows import Batches

MOST_LISTED = 20_000  # ids of a column that a profile carries to the driver


@dataclass(frozen=True)
class Spellings:
    """What a profile knows of a column's ids. It spares most logs the search, which costs a pass and a shuffle."""

    listed: pa.Array | None  # the distinct ids, unless there are too many
    has_fractions: bool
    has_upper_case: bool
    has_lower_case: bool

    @classmethod
    def of(cls, table: pa.Table, name: str) -> Spellings:
        written = _written(table, name)
        return cls(
            _listed(written),
            bool(pc.any(pc.ends_with(written, ".0")).as_py()),
            not pc.utf8_lower(written).equals(written),
            not pc.utf8_upper(written).equals(written),
        )

    def __add__(self, other: Spellings) -> Spellings:
        both = [each.listed for each in (self, other) if each.listed is not None]
        return Spellings(
            _listed(pa.concat_arrays(both).unique()) if len(both) == 2 else None,
            self.has_fractions or other.has_fractions,
            self.has_upper_case or other.has_upper_case,
            self.has_lower_case or other.has_lower_case,
        )

    @property
    def may_have_lookalikes(self) -> bool:
        if self.listed is not None:
            return any(ids.lookalikes(self.listed))
        return self.has_fractions or (self.has_upper_case and self.has_lower_case)


def _listed(distinct: pa.Array) -> pa.Array | None:
    return distinct.drop_null().cast(pa.large_string()) if len(distinct) <= MOST_LISTED else None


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
