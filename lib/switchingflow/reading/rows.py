"""What the reader asks of an engine: to hold rows, to apply conditions, and to run functions on Arrow tables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyarrow as pa

from switchingflow.io.tables.columns import PREFIX, RAW
from switchingflow.io.tables.table import Table
from switchingflow.io.tables.texts import Values

Step = Callable[[pa.Table], pa.Table]
Conditions = Mapping[str, tuple[str, str]]  # by the name of a new column: an option, and its condition


class Rows(ABC):
    """A table in the engine's own form. That of an input has the columns that give its file order."""

    @property
    @abstractmethod
    def schema(self) -> pa.Schema: ...

    @abstractmethod
    def head(self, columns: Sequence[str], n: int) -> pa.Table:
        """Returns the first rows in which the first of these columns is neither null nor empty."""

    @abstractmethod
    def count_nulls(self, column: str) -> tuple[int, int]:
        """Returns the number of rows, and of those in which this column is null."""

    @abstractmethod
    def with_column(self, name: str, sources: Sequence[str], make: Callable[[pa.Table], Values]) -> Rows:
        """Adds a column that a function makes from some of the others."""

    @abstractmethod
    def with_days(self, time: str, zone: str) -> Rows:
        """Adds DAY from a column of timestamps or dates, so that Spark can drop other days without Python."""

    @abstractmethod
    def with_conditions(self, conditions: Conditions, zone: str) -> Rows:
        """Adds a column of booleans for each. An input with no rows need not have the columns that they name."""

    @abstractmethod
    def with_matches(self, name: str, condition: str, zone: str, column: str, cases: Mapping[int, str | None]) -> Rows:
        """Adds the sum of the keys of the `cases` under which a row meets a rule. Each is a value for `column`."""

    @abstractmethod
    def where_any(self, columns: Sequence[str]) -> Rows: ...

    @abstractmethod
    def batches(self, columns: Sequence[str], function: Step) -> Batches:
        """The function gets these columns. If the inputs are asked for later, it must keep the rows and their ROW."""

    @abstractmethod
    def table(self, is_empty: bool = False) -> Table:
        """`is_empty` spares the search for rows where there are known to be none."""

    def cached(self) -> Rows:
        """Keeps the rows until the job ends, if the engine would otherwise compute them again."""
        return self


class Batches(ABC):
    """Arrow tables of working columns. Functions may get any number of them, and must also take one with no rows.

    Where `with_inputs` is asked for, the tables also have the input's own columns. A step passes on the columns that
    it does not know.
    """

    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def mapped(self, step: Step) -> Batches: ...

    @abstractmethod
    def where_any(self, columns: Sequence[str]) -> Batches: ...

    @abstractmethod
    def grouped(self, key: str, step: Step, with_inputs: bool = False) -> Batches:
        """Like `mapped`, but all rows with the same integer under `key` are in one table, in no certain order."""

    @abstractmethod
    def total(self, function: Callable[[pa.Table], Any], with_inputs: bool = False) -> Any:
        """Returns the sum of the function's results, as `counts.add` makes it."""

    @abstractmethod
    def rows(self, step: Step, with_inputs: bool = False) -> Rows:
        """Returns what the step makes of the tables, in the engine's own form."""

    def cached(self) -> Batches:
        """Keeps the tables until the job ends, if the engine would otherwise compute them again."""
        return self

    def sized(self, n_rows: int) -> Batches:
        """Tells the engine how many rows there are, by which it sizes its tasks."""
        return self

    def collect(self, step: Step, with_inputs: bool = False) -> pa.Table:
        tables = self.total(lambda table: [step(table)], with_inputs)
        return pa.concat_tables([table for table in tables if len(table)] or tables[:1])


def input_names(names: Sequence[str]) -> list[str]:
    """Picks the input's own columns, and the text of its rows that could not be parsed."""
    return [name for name in names if name == RAW or not name.startswith(PREFIX)]
