"""Passes over the results of all blocks of an input."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import pyarrow as pa

from switchingflow import limits
from switchingflow.data.counts import add
from switchingflow.findings.block import BlockResult
from switchingflow.io.tables.table import ArrowTable, Order, Table

# A block's result, unless it is all context, and what each finder counted in it.
Kept = tuple[BlockResult | None, tuple[Any, ...]]


class Passes(Protocol):
    def counts(self, start: tuple[Any, ...]) -> tuple[Any, ...]:
        """Adds what the finders counted to `start`."""

    def total(self, function: Callable[[BlockResult], Any], start: Any) -> Any:
        """Adds the function's result for each block to `start`."""

    def table(
        self, function: Callable[[BlockResult], pa.Table], start: pa.Table, order: Order = (), most_rows: int = 0
    ) -> Table:
        """Adds the function's rows for each block to `start`, in its types. There are at most `most_rows` to sort."""


def results_in(blocks: Iterable[Kept]) -> Iterator[BlockResult]:
    return (result for result, _ in blocks if result is not None)


class InMemory:
    """The results are in this process, and a pass uses all of its cores."""

    def __init__(self, blocks: Iterable[Kept]) -> None:
        self._blocks = list(blocks)

    def counts(self, start: tuple[Any, ...]) -> tuple[Any, ...]:
        return functools.reduce(add, (counts for _, counts in self._blocks), start)

    def _each(self, function: Callable[[BlockResult], Any]) -> Iterator[Any]:
        with ThreadPoolExecutor(limits.n_cores()) as pool:
            yield from pool.map(function, results_in(self._blocks))

    def total(self, function: Callable[[BlockResult], Any], start: Any) -> Any:
        return functools.reduce(add, self._each(function), start)

    def table(
        self, function: Callable[[BlockResult], pa.Table], start: pa.Table, order: Order = (), most_rows: int = 0
    ) -> Table:
        rows = pa.concat_tables([*(each.cast(start.schema) for each in self._each(function)), start])
        return ArrowTable.of(rows.sort_by(list(order)) if order else rows)
