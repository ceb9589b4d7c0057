"""Conditions in Spark's SQL, on Arrow tables."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from switchingflow.errors import NeedsSpark, UserError
from switchingflow.io.conditions.mistakes import Mistake, named, refusal


def matches(table: pa.Table, condition: str, time_zone: str, option: str) -> np.ndarray:
    """Whether each row meets it. Raises NeedsSpark for an expression whose meaning only Spark knows."""
    from switchingflow.io.conditions import sql, syntax  # its libraries are slow to import

    syntax.check_escapes(condition)
    try:
        return sql.Query(table, time_zone, named(option, condition)).holds(syntax.parsed(condition))
    except Mistake as error:
        raise refusal(option, condition, table.column_names, str(error)) from None


def check_rule(condition: str) -> None:
    from switchingflow.io.conditions import syntax

    try:
        syntax.check_one_row(condition)
    except (Mistake, NeedsSpark) as error:
        raise UserError(f"{named('ignore', condition)} is not a condition on one row: {error}") from None
