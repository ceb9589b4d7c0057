"""Which values an input has far more or less often than the training log, across users."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.special

from switchingflow.finders.changes.counting import SUMMED, Visits
from switchingflow.finders.changes.usual import UsualShares

SIGNIFICANCE = 0.01  # for any false change in one input
TOLERATED = 2.0  # times the usual daily range; less is no news however sure it is
FEWEST_USERS = 3  # what fewer do is for their own flags to show
MOST_CHANGES = 1000  # nobody reads more


@dataclass(frozen=True)
class Counts:
    """The counts of the input's new events. Those of blocks of whole users add up."""

    table: pa.Table = None  # `key`, `column`, SUMMED, and of its first event the `micros`, `value` and `time`
    n_users: int = 0

    @classmethod
    def of(
        cls,
        shares_before: UsualShares,
        value_keys: np.ndarray,
        owners: np.ndarray,
        micros: np.ndarray,
        shown: Callable[[int, np.ndarray], dict[str, pa.Array]],
        known_only: bool,
    ) -> Counts:
        """shown(column, events) gives their `value` and `time` as people read them.

        With `known_only`, an attribute with ever new values is followed only in those that training knew.
        """
        parts, by_time = [], np.argsort(micros, kind="stable")
        for column, own in enumerate(value_keys.T):
            visits = Visits.of(own, owners, micros, shares_before.by_date)
            counts, firsts = visits.counts(), np.empty(len(visits.keys), np.int64)
            firsts[pd.Index(visits.keys).get_indexer(own[by_time[::-1]])] = by_time[::-1]
            found = {"key": visits.keys, "column": np.full(len(counts), column), "micros": micros[firsts]}
            table = pa.table(found | {name: counts[name].to_numpy() for name in SUMMED} | shown(column, firsts))
            if (
                known_only
                and column
                and 2 * (shares_before.users[known := shares_before.column == column] == 1).sum() > known.sum()
            ):
                table = table.filter(np.isin(visits.keys, shares_before.key) | table["value"].is_null().to_numpy())
            parts.append(table)
        return cls(pa.concat_tables(parts), len(np.unique(owners)))

    def __add__(self, other: Counts) -> Counts:
        if not (self.n_users and other.n_users):
            return self if self.n_users else other
        both = pa.concat_tables([self.table, other.table]).sort_by([("key", "ascending"), ("micros", "ascending")])
        firsts = np.flatnonzero(np.diff(both["key"].to_numpy(), prepend=both["key"].to_numpy()[:1] - 1))
        sums = {name: np.add.reduceat(both[name].to_numpy(), firsts) for name in SUMMED if len(both)}
        return Counts(
            pa.table(dict(zip(both.column_names, both.take(firsts).columns)) | sums), self.n_users + other.n_users
        )


def _log_p_values(now: pd.DataFrame, before: pd.DataFrame, n_users: int, shares_before: UsualShares) -> np.ndarray:
    """[(rise, fall), values], for one column. Negative binomial, since the usual share is itself an estimate.

    One user's visits are not independent, so all counts are divided by the size of their clumps.
    """
    n_now, n_before = now.visits.sum(), before.visits.sum()
    clumps, usual_clumps = (np.maximum(each.squares / np.maximum(each.visits, 1), 1) for each in (now, before))
    known = before.visits / usual_clumps
    highest = TOLERATED * np.maximum(before.highest, (known + 1) * usual_clumps / n_before) * n_now / clumps
    rise = scipy.special.betainc(np.maximum(now.visits / clumps, 1e-9), known + 1, highest / (highest + known + 1))
    clumps = np.maximum(clumps, 1 + (usual_clumps - 1) * (n_now / n_users) / (n_before / shares_before.totals[0]))
    lowest = np.minimum(before.lowest, before.visits / n_before) / TOLERATED * n_now / clumps
    fall = scipy.special.betainc(np.maximum(known, 1e-9), now.visits / clumps + 1, known / (known + lowest + 1e-300))
    tested = [now.users >= FEWEST_USERS, (before.users >= FEWEST_USERS) & (lowest > 0)]
    return np.log(np.maximum(np.where(tested, [rise, fall], 1), np.finfo(float).tiny))


def changes_in(
    counts: Counts, shares_before: UsualShares, columns: Sequence[str], names: Mapping[int, str | None]
) -> pa.Table:
    """Returns the changes, most serious first and with each one's `key`. `names` has the text of known keys.

    The p-values are Bonferroni's, over both directions of every value.
    """
    seen = counts.table.select(["key", "column", *SUMMED]).to_pandas().set_index("key")
    seen, known, parts = seen.assign(row=np.arange(len(seen))), shares_before.table(), []
    for number, name in enumerate(columns):
        now, before = (each[each.column == number] for each in (seen, known))
        if now.empty or before.empty:
            continue
        now, before = now.align(before, axis=0)
        rows, now, before = now.row, now.fillna(0), before.fillna(0)
        rise, fall = _log_p_values(now, before, counts.n_users, shares_before)
        found = now.assign(row=rows, column=name, log_p=np.minimum(rise, fall), is_rise=rise < fall)
        parts.append(
            found.assign(expected=before.events / shares_before.totals[1] * seen.events[seen.column == 0].sum())
        )
    table = (
        pd.concat(parts).reset_index()
        if parts
        else pd.DataFrame(columns=[*seen, "key", "log_p", "is_rise", "expected"])
    )
    table["p_value"] = np.exp(table.log_p.astype(float)) * 2 * len(table)
    table = table[(table.p_value <= SIGNIFICANCE) & (table.row.notna() | table.key.isin(names))]
    table = table.assign(size=-(table.events - table.expected).abs())
    table = table.sort_values(["p_value", "size", "key"]).head(MOST_CHANGES)
    firsts = counts.table.take(pa.array(table.row, pa.int64(), from_pandas=True))
    texts = [
        text if row >= 0 else names[key] for text, row, key in zip(firsts["value"].to_pylist(), table.row, table.key)
    ]
    return pa.table(
        {
            "column": pa.array(table.column, pa.string()),
            "value": pa.array(texts, pa.string()),
            "direction": pa.array(["rise" if each else "fall" for each in table.is_rise], pa.string()),
            **{name: table[name].to_numpy(np.int64) for name in ("users", "events")},
            "expected": table.expected.to_numpy(float).round(1),
            "first_time": firsts["time"],
            "p_value": table.p_value.to_numpy(float),
            "key": table.key.to_numpy(np.int64),
        }
    )
