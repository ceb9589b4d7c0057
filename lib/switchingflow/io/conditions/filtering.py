"""Conditions in Spark's SQL, on Arrow tables."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from switchingflow.io.conditions.mistakes import Mistake, refusal
from switchingflow.options import flag


def matches(table: pa.Table, condition: str, time_zone: str, option: str) -> np.ndarray:
    """Whether each row meets it. Raises NeedsSpark for an expression whose meaning only Spark knows."""
    from switchingflow.io.conditions import sql  # its libraries are slow to import

    try:
        return sql.Query(table, time_zone, f"{flag(option)} {condition!r}").holds(sql.parsed(condition))
    except Mistake as error:
        raise refusal(option, condition, table.column_names, str(error)) from None
