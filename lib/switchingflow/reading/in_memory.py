"""Rows that are one Arrow table in this process."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.conditions.filtering import matches
from switchingflow.io.tables import large
from switchingflow.io.tables.columns import DAY, FILE, ROW
from switchingflow.io.tables.table import ArrowTable, Table
from switchingflow.io.tables.texts import Values, is_text, mask_of, where, where_any, with_columns
from switchingflow.io.times import instants
from switchingflow.reading.rows import Batches, Conditions, Rows, Step, input_names


@dataclass(frozen=True)
class ArrowRows(Rows):
    """The table's own order is its file order."""

    content: pa.Table

    @property
    def schema(self) -> pa.Schema:
        return self.content.schema

    def head(self, columns: Sequence[str], n: int) -> pa.Table:
        first = self.content[columns[0]]
        is_filled = mask_of(pc.not_equal(first, "") if is_text(first.type) else first.is_valid())
        rows = np.flatnonzero(is_filled)[:n]
        return large.taken(self.content.select(columns)[: rows.max(initial=0) + 1], rows)

    def count_nulls(self, column: str) -> tuple[int, int]:
        return len(self.content), self.content[column].null_count

    def with_column(self, name: str, sources: Sequence[str], make: Callable[[pa.Table], Values]) -> Rows:
        return ArrowRows(with_columns(self.content, {name: make(self.content)}))

    def with_days(self, time: str, zone: str) -> Rows:
        days = instants.days_of(instants.instants_of(self.content[time], zone), zone)
        return ArrowRows(self.content.append_column(DAY, days))

    def with_conditions(self, conditions: Conditions, zone: str) -> Rows:
        try:
            found = {name: matches(self.content, text, zone, option) for name, (option, text) in conditions.items()}
        except UserError:
            if len(self.content):
                raise
            found = dict.fromkeys(conditions, np.zeros(0, bool))
        return ArrowRows(with_columns(self.content, found))

    def with_matches(self, name: str, condition: str, zone: str, column: str, cases: Mapping[int, str | None]) -> Rows:
        total = np.zeros(len(self.content), np.int32)
        for key, value in cases.items():
            table = self.content.append_column(column, pa.repeat(pa.scalar(value, pa.string()), len(total)))
            total[matches(table, condition, zone, "ignore")] += key
        return ArrowRows(with_columns(self.content, {name: total}))

    def where_any(self, columns: Sequence[str]) -> Rows:
        return ArrowRows(where_any(self.content, columns))

    def batches(self, columns: Sequence[str], function: Step) -> Batches:
        places = {ROW: np.arange(len(self.content))}
        if FILE not in self.content.column_names:
            places[FILE] = np.zeros(len(self.content), np.int8)
        return ArrowBatches(
            function(with_columns(self.content, places)), self.content.select(input_names(self.content.column_names))
        )

    def table(self, is_empty: bool = False) -> Table:
        return ArrowTable.of(self.content[:0] if is_empty else self.content)


@dataclass(frozen=True)
class ArrowBatches(Batches):
    """There is one table, which stays in file order. Its inputs are fetched by ROW only when they are asked for."""

    content: pa.Table
    inputs: pa.Table

    @property
    def names(self) -> list[str]:
        return self.content.column_names

    def _table(self, with_inputs: bool) -> pa.Table:
        if not with_inputs:
            return self.content
        is_used = np.zeros(len(self.inputs), bool)
        is_used[np.abs(self.content[ROW].to_numpy())] = True  # a file that was turned over counts backwards
        inputs = where(self.inputs, is_used)
        return with_columns(self.content, dict(zip(inputs.column_names, inputs.columns)))

    def mapped(self, step: Step) -> Batches:
        return ArrowBatches(step(self.content), self.inputs)

    def where_any(self, columns: Sequence[str]) -> Batches:
        return ArrowBatches(where_any(self.content, columns), self.inputs)

    def grouped(self, key: str, step: Step, with_inputs: bool = False) -> Batches:
        found = step(self._table(with_inputs))
        inputs = set(self.inputs.column_names) & set(found.column_names) if with_inputs else ()
        return ArrowBatches(found.drop_columns(list(inputs)), self.inputs)

    def total(self, function: Callable[[pa.Table], Any], with_inputs: bool = False) -> Any:
        return function(self._table(with_inputs))

    def rows(self, step: Step, with_inputs: bool = False) -> Rows:
        return ArrowRows(step(self._table(with_inputs)))
