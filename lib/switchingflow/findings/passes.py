"""Passes over the findings of all blocks of an input."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import pyarrow as pa

from switchingflow import limits
from switchingflow.data.counts import add
from switchingflow.findings.block import Findings
from switchingflow.io.tables.table import ArrowTable, Order, Table


class Passes(Protocol):
    def total(self, function: Callable[[Findings], Any], start: Any) -> Any:
        """Adds the function's result for each block to `start`."""

    def table(
        self, function: Callable[[Findings], pa.Table], start: pa.Table, order: Order = (), most_rows: int = 0
    ) -> Table:
        """Adds the function's rows for each block to `start`, in its types. There are at most `most_rows` to sort."""


class InMemory:
    """The findings are in this process, and a pass uses all of its cores."""

    def __init__(self, blocks: Iterable[Findings]) -> None:
        self._blocks = list(blocks)

    def _each(self, function: Callable[[Findings], Any]) -> Iterator[Any]:
        with ThreadPoolExecutor(limits.n_cores()) as pool:
            yield from pool.map(function, self._blocks)

    def total(self, function: Callable[[Findings], Any], start: Any) -> Any:
        return functools.reduce(add, self._each(function), start)

    def table(
        self, function: Callable[[Findings], pa.Table], start: pa.Table, order: Order = (), most_rows: int = 0
    ) -> Table:
        rows = pa.concat_tables([*(each.cast(start.schema) for each in self._each(function)), start])
        return ArrowTable.of(rows.sort_by(list(order)) if order else rows)
