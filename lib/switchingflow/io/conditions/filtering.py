"""Conditions in Spark's SQL, on Arrow tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from switchingflow.errors import UserError
from switchingflow.io.tables.columns import PREFIX
from switchingflow.options import flag


class Mistake(Exception):
    """What is wrong with a condition, on either engine."""


def refusal(option: str, condition: str, columns: Sequence[str], cause: str) -> UserError:
    names = ", ".join(name for name in columns if not name.startswith(PREFIX))
    return UserError(f"{flag(option)} {condition!r} is not a condition on the columns {names}: {cause}")


def matches(table: pa.Table, condition: str, time_zone: str, option: str) -> np.ndarray:
    """Whether each row meets it. Raises NeedsSpark for an expression whose meaning only Spark knows."""
    from switchingflow.io.conditions import sql  # its libraries are slow to import

    try:
        return sql.Query(table, time_zone, f"{flag(option)} {condition!r}").holds(sql.parsed(condition))
    except Mistake as error:
        raise refusal(option, condition, table.column_names, str(error)) from None
