"""A caller's events and their context as one table, in which a column tells them apart."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pyarrow as pa

from switchingflow.engines.base import Engine
from switchingflow.errors import UserError
from switchingflow.io.tables.table import ArrowTable, Table
from switchingflow.options import Settings

IS_CONTEXT = "switchingflow_context"


def joined(engine: Engine, events: Table, context: Table) -> Table:
    """The context comes first, which orders a log without times. Its columns that the events lack are dropped."""
    if isinstance(events, ArrowTable):
        own, before = events.collect(), context.collect()
        before = before.select([name for name in own.column_names if name in before.column_names])
        parts = [
            each.append_column(IS_CONTEXT, pa.array(np.full(len(each), n))) for n, each in enumerate((own, before))
        ]
        try:
            both = pa.concat_tables(parts, promote_options="permissive")
        except pa.ArrowException as error:
            raise UserError(f"the context's columns must have the types of the events': {error}") from None
        return ArrowTable.of(pa.concat_tables([both.slice(len(own)), both.slice(0, len(own))]))
    from switchingflow.engines.spark.columns import column
    from switchingflow.engines.spark.tables import SparkTable
    from switchingflow.engines.spark.unions import labelled_union

    own, before = (cast(Any, engine.adopted(each)).frame for each in (events, context))
    before = before.select(*(column(name) for name in own.columns if name in before.columns))
    return SparkTable(labelled_union([before, own], IS_CONTEXT, [1, 0]).select(*map(column, own.columns), IS_CONTEXT))


def settings_for(settings: Settings) -> Settings:
    context = f"{IS_CONTEXT} = 1" + (f" or ({settings.context_where})" if settings.context_where else "")
    chosen = settings.input_where and f"{IS_CONTEXT} = 0 and ({settings.input_where})"
    return settings.replace(context_where=context, input_where=chosen)


def without_mark(table: Table) -> Table:
    return table.select([name for name in table.columns if name != IS_CONTEXT])
