"""Counts of each value of each column. A user's repeats within a day are one visit, so a burst is no change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.histories import DAY
from switchingflow.data.sequences import NO_VALUE, Timelines
from switchingflow.evidence.source import Source
from switchingflow.evidence.values.source import Values
from switchingflow.kernels.features import lookup

SIZES = (None, "usual", "far above usual", "far below usual")  # what a number counts as; the first is NO_VALUE
FAR = 4.0  # deviations from the action's usual value
SUMMED = ["users", "events", "visits", "squares"]


def keys_of(timelines: Timelines, values: Source | None) -> np.ndarray:
    """Returns [events, (action, attributes, values)]: a key for each column's value, distinct between columns."""
    columns = [timelines.ids, *timelines.attributes.T]
    for column, model in enumerate(values.columns if isinstance(values, Values) else ()):
        residuals = model.by_action(timelines.ids, timelines.values[:, column])
        columns.append(np.select([np.isnan(residuals), residuals > FAR, residuals < -FAR], [NO_VALUE, 2, 3], 1))
    return np.column_stack([key_of(number, each) for number, each in enumerate(columns)])


def key_of(column: int, values: np.ndarray) -> np.ndarray:
    return lookup.extended(np.full(len(values), column, np.int64), np.ascontiguousarray(values, np.int64))


def size_names(column: int, keys: np.ndarray) -> pa.Array:
    """Names the keys of a column of numbers."""
    return pa.array(SIZES, pa.string()).take(pd.Index(key_of(column, np.arange(len(SIZES)))).get_indexer(keys))


@dataclass(frozen=True)
class Visits:
    """One element per visit to a value of one column."""

    codes: np.ndarray  # of the value
    owners: np.ndarray
    events: np.ndarray  # the visit's first
    sizes: np.ndarray  # its events
    keys: np.ndarray  # by code

    @classmethod
    def of(cls, keys: np.ndarray, owners: np.ndarray, times: np.ndarray, by_date: bool) -> Visits:
        """Without dates, each event is a visit."""
        codes, distinct = pd.factorize(keys)
        if not by_date:
            return cls(codes, owners, np.arange(len(keys)), np.ones(len(keys), np.int64), distinct)
        days = np.cumsum((np.diff(owners, prepend=-1) != 0) | (np.diff(times // DAY, prepend=0) != 0))
        _, firsts, sizes = np.unique(days << 32 | codes, return_index=True, return_counts=True)
        return cls(codes[firsts], owners[firsts], firsts, sizes, distinct)

    def counts(self) -> pd.DataFrame:
        """Returns the counts by key.

        `squares` sums each user's visits squared, which tells how far they come in clumps.
        """
        pairs, by_user = np.unique(self.codes << 32 | self.owners, return_counts=True)
        sums = {
            "users": (pairs >> 32, None),
            "events": (self.codes, self.sizes),
            "visits": (self.codes, None),
            "squares": (pairs >> 32, by_user**2),
        }
        found = {name: np.bincount(*given, len(self.keys)).astype(np.int64) for name, given in sums.items()}
        return pd.DataFrame(found, index=pd.Index(self.keys, name="key"))
