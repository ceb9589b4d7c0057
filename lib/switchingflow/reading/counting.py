"""Counts of the distinct texts of a column. They stay with the engine, since there may be as many as there are rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.hashing import each_hashed
from switchingflow.io.tables.columns import ID
from switchingflow.io.tables.texts import encoded
from switchingflow.reading.profile import COUNT
from switchingflow.reading.rows import Batches

TEXT = "text"
Rewrite = Callable[[pa.Array], pa.Array]
# Arrow holds 2 GB of text in an array, and a rewrite makes copies.
BATCH_TEXTS = 100_000

# Orders of the counts. Where they go by ID, ties are broken by the text's hash.
COMMONEST = [(COUNT, "descending"), (ID, "ascending")]
RAREST = [(COUNT, "ascending"), (ID, "ascending")]
COMMONEST_BY_TEXT = [(COUNT, "descending"), (TEXT, "ascending")]


def rewritten(texts: pa.Array, rewrite: Rewrite) -> pa.Array:
    return pa.concat_arrays([rewrite(texts[i : i + BATCH_TEXTS]) for i in range(0, len(texts) or 1, BATCH_TEXTS)])


def text_counts(rows: Batches, column: str, rewrite: Rewrite | None = None) -> Batches:
    """Returns one row for each text: its TEXT, COUNT and ID. Nulls are left out."""

    def counted(table: pa.Table) -> pa.Table:
        found = encoded(table[column])
        counts = np.bincount(found.indices.drop_null().to_numpy(), minlength=len(found.dictionary))
        texts = found.dictionary.filter(counts > 0)
        texts = rewritten(texts, rewrite) if rewrite else texts
        return pa.table({TEXT: texts, ID: each_hashed(texts), COUNT: counts[counts > 0]})

    def summed(table: pa.Table) -> pa.Table:
        found = table.group_by([TEXT, ID], use_threads=False).aggregate([(COUNT, "sum")])
        return found.rename_columns({f"{COUNT}_sum": COUNT})

    return rows.mapped(counted).grouped(ID, summed)


@dataclass(frozen=True)
class First:
    """The first rows of a table in some order. Those of several tables add up."""

    rows: pa.Table
    order: list[tuple[str, str]]
    most: int

    @classmethod
    def of(cls, table: pa.Table, order: list[tuple[str, str]], most: int) -> First:
        return cls(table.take(pc.sort_indices(table, order)[:most]), order, most)

    def __add__(self, other: First) -> First:
        return First.of(pa.concat_tables([self.rows, other.rows]), self.order, self.most)


def first_of(counts: Batches, order: list[tuple[str, str]], most: int) -> pa.Table:
    return counts.total(lambda table: First.of(table, order, most)).rows
