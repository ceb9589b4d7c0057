"""Finds the files that list their newest events first. In those, events that share a time go from the bottom up."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.sequences import ranges
from switchingflow.io.tables.columns import FILE, ID, KEY, ROW, SPLIT, TIME
from switchingflow.io.tables.texts import decoded, with_columns
from switchingflow.reading.order import FILE_ORDER, file_order, ranks
from switchingflow.reading.profile import usable
from switchingflow.reading.rows import Batches

# Fewer falls than this may be chance.
FEWEST_STEPS = 3
# Falls must outnumber rises by this factor, since an export is seldom in perfect order.
MAJORITY = 9
# Such files are looked for among the first rows, which spares most logs the full check.
SAMPLE_ROWS = 20_000
ROWS_A_TEXT_FILE = 1000
TEXT_FORMATS = ("csv", "tsv", "jsonl", "xes", "xlsx")


class Steps(NamedTuple):
    """How often time falls and rises from one row of a file to the next: among a user's rows, and among all."""

    user_falls: int
    user_rises: int
    tied: int  # a user's rows with the time of the one before, and another action
    falls: int
    rises: int

    @property
    def newest_first(self) -> bool:
        if self.user_falls >= max(FEWEST_STEPS, MAJORITY * self.user_rises):
            return True
        return not self.user_rises and self.falls >= max(FEWEST_STEPS, MAJORITY * self.rises)


def _needed(table: pa.Table) -> pa.Table:
    return table.select([name for name in (*FILE_ORDER, KEY, ID, TIME) if name in table.column_names])


def _runs(table: pa.Table, *names: str) -> Iterator[pa.Table]:
    """Puts the rows in file order, and cuts them wherever one of these columns changes."""
    table, is_start = table.take(file_order(table)), np.arange(len(table)) == 0
    for name in set(names) & set(table.column_names):
        is_start[1:] |= np.diff(ranks(table[name])) != 0
    starts = np.flatnonzero(is_start)
    return (table[start:end] for start, end in zip(starts, [*starts[1:], len(table)]))


def _user_steps(rows: pa.Table) -> tuple[int, int, int]:
    order = np.argsort(rows[KEY].to_numpy(), kind="stable")
    users, actions, times = (np.diff(rows[name].to_numpy()[order]) for name in (KEY, ID, TIME))
    times, actions = times[users == 0], actions[users == 0]
    return int((times < 0).sum()), int((times > 0).sum()), int(((times == 0) & (actions != 0)).sum())


def _steps(times: np.ndarray) -> tuple[int, int]:
    return int((np.diff(times) < 0).sum()), int((np.diff(times) > 0).sum())


@dataclass(frozen=True)
class Head:
    """The first usable rows of an input. The heads of batches add up."""

    rows: pa.Table
    is_text: bool

    @classmethod
    def of(cls, table: pa.Table, is_text: bool) -> Head:
        order = file_order(table)
        if is_text and len(order):
            lengths = np.unique(ranks(table[FILE]), return_counts=True)[1]
            order = order[ranges(np.zeros_like(lengths), lengths) < ROWS_A_TEXT_FILE]
        return cls(decoded(_needed(table).take(order[:SAMPLE_ROWS])), is_text)

    def __add__(self, other: Head) -> Head:
        return Head.of(pa.concat_tables([self.rows, other.rows]), self.is_text)

    @property
    def has_newest_first(self) -> bool:
        files = _runs(self.rows, FILE)
        return any(Steps(*_user_steps(rows), *_steps(rows[TIME].to_numpy())).newest_first for rows in files)


def _steps_by_file(rows: Batches) -> dict[Any, Steps]:
    def among_users(table: pa.Table) -> list[tuple[Any, tuple[int, ...]]]:
        return [(own[FILE][0].as_py(), _user_steps(own)) for own in _runs(table, FILE)]

    def among_all(table: pa.Table) -> list[tuple[Any, ...]]:
        """Also gives the place and the outer times of each run, for the steps from one batch to the next."""
        found = []
        for run in _runs(table, FILE, SPLIT):
            [first], times = run[:1].to_pylist(), run[TIME].to_numpy()
            found.append((first[FILE], first.get(SPLIT, 0), first[ROW], times[0], times[-1], _steps(times)))
        return found

    rows = rows.mapped(lambda table: _needed(usable(table)))
    counts, latest = defaultdict[Any, np.ndarray](lambda: np.zeros(len(Steps._fields), int)), dict[Any, int]()
    for file, steps in rows.grouped(KEY, lambda table: table).total(among_users):
        counts[file][:3] += steps
    for file, _, _, first, last, steps in sorted(rows.total(among_all)):
        counts[file][3:] += np.add(steps, _steps(np.array([latest.get(file, first), first])))
        latest[file] = last
    return {file: Steps(*own.tolist()) for file, own in counts.items()}


def files_to_reverse(rows: Batches, name: str, warnings: list[str]) -> list[Any]:
    tied = {file: steps.tied for file, steps in _steps_by_file(rows).items() if steps.tied and steps.newest_first}
    if tied:
        warnings.append(
            f"{name} lists its newest events first, so {sum(tied.values()):,} that share a time with another were "
            "taken from the bottom up; if that is wrong, name a column that orders them with --order-col"
        )
    return list(tied)


def with_reversed(table: pa.Table, files: list[Any]) -> pa.Table:
    signs = pc.if_else(pc.is_in(table[FILE], pa.array(files)), -1, 1)
    places = set(table.column_names) & {SPLIT, ROW}
    return with_columns(table, {name: pc.multiply(table[name], signs) for name in places})
