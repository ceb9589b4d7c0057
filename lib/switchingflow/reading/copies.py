"""Rows that came twice, and would pass for outliers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables import ids
from switchingflow.io.tables.columns import ID, KEY, PREFIX, PROBLEM, ROW, TIME, USER
from switchingflow.io.tables.fields import field
from switchingflow.io.tables.texts import encoded, mask_of, with_columns
from switchingflow.reading.order import file_order
from switchingflow.reading.plan import COPY
from switchingflow.reading.rows import Batches


def _are_copies(table: pa.Table, id_columns: Sequence[str]) -> np.ndarray:
    """Marks the usable rows that repeat an earlier one: in the user and these columns, or else in every column."""
    if id_columns:
        keys = [encoded(table[USER]), *(ids.as_codes(field(table, name), False) for name in id_columns)]
    else:
        keys = [encoded(table[name]) for name in table.column_names if not name.startswith(PREFIX)]
    is_copy = mask_of(table[PROBLEM].is_null()).copy()
    for key in keys if id_columns else ():  # rows that lack an id are no copies of each other
        is_copy &= mask_of(key.is_valid())
    rows = file_order(table)
    rows, labels = rows[is_copy[rows]], list(map(str, range(len(keys))))
    places = pa.table([*(key.indices.take(rows) for key in keys), np.arange(len(rows))], names=[*labels, ROW])
    firsts = places.group_by(labels, use_threads=False).aggregate([(ROW, "min")])[f"{ROW}_min"]
    is_copy[rows[firsts.to_numpy()]] = False
    return is_copy


def with_copies_rejected(rows: Batches, id_columns: Sequence[str]) -> Batches:
    def rejected(table: pa.Table) -> pa.Table:
        return with_columns(table, {PROBLEM: pc.if_else(_are_copies(table, id_columns), COPY, table[PROBLEM])})

    return rows.grouped(KEY, rejected, with_inputs=True)


def copy_warnings(sampled: Batches, sample: pa.Table, stride: int, name: str) -> list[str]:
    """`sample` has the rows of `sampled`. Whole rows are compared only if some share their user, action and time."""
    events = np.sort(sample[KEY].to_numpy() * 3 + sample[ID].to_numpy() * 5 + sample[TIME].to_numpy())
    if not (events[1:] == events[:-1]).any():
        return []
    marked = with_copies_rejected(sampled.sized(len(sample)), [])
    if not (n_copies := marked.total(lambda table: len(table) - table[PROBLEM].null_count)):
        return []
    amount = f"{n_copies:,}" if stride == 1 else f"about {int(float(f'{n_copies * stride:.2g}')):,}"
    return [
        f"{amount} rows of {name} are exact copies of others, and may be flagged for that; if they were delivered "
        "twice, score each once with --drop-copies row, or name an id column there"
    ]
