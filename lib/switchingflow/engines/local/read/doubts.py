"""Copies of rows, and the sample that `switchingflow.io.doubts` judges."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from switchingflow.io import doubts
from switchingflow.io.tables import ids, large
from switchingflow.io.tables.columns import KEY, ROW, TIME
from switchingflow.io.tables.fields import field
from switchingflow.io.tables.texts import encoded, mask_of
from switchingflow.options import ReadSettings


def are_copies(table: pa.Table, rows: np.ndarray, users: np.ndarray | None, names: list[str]) -> np.ndarray:
    """Of these rows, those that repeat an earlier one: the user and the id columns `names`, or else every column."""
    if names and users is not None:
        keys = [pa.array(users[rows]), *(ids.as_codes(field(table, name), False).indices.take(rows) for name in names)]
    else:
        keys = [encoded(large.taken_of(values, rows)).indices for values in table.columns]
    labels = list(map(str, range(len(keys))))
    groups = pa.table([*keys, np.arange(len(rows))], names=[*labels, ROW]).group_by(labels, use_threads=False)
    is_copy = np.ones(len(rows), bool)
    is_copy[groups.aggregate([(ROW, "min")])[f"{ROW}_min"].to_numpy()] = False
    for key in keys if names else ():  # rows that lack an id are no copies of each other
        is_copy &= mask_of(key.is_valid())
    return is_copy


def doubts_of(table: pa.Table, rows: pa.Table, is_timed: bool, name: str, settings: ReadSettings) -> list[str]:
    if (step := doubts.stride(len(rows))) > 1:
        if not is_timed:
            return []
        rows = rows.filter((rows[KEY].to_numpy() ^ rows[TIME].to_numpy()) % step == 0)

    def count_copies() -> int:
        return 0 if settings.drop_copies else int(are_copies(table, rows[ROW].to_numpy(), None, []).sum())

    return doubts.of_sample(rows, step, is_timed, count_copies, name)
