"""A tiny log with awkward ids and a tie, and what any reader must make of it."""

from datetime import UTC, datetime

import pandas as pd
import pyarrow as pa
import pytest

from switchingflow.engines.local.read import reading as local
from switchingflow.engines.local.read.events import LocalEvents
from switchingflow.io.tables.columns import ACTION, TIME, USER
from switchingflow.io.tables.frames import arrow_table
from switchingflow.io.tables.texts import type_name
from switchingflow.options import Settings

LOG = pd.DataFrame(
    {"user": ["007", "7", "NA", "007", "007"], "time": [10, 1, 1, 9, 10], "action": ["é", "b", "c", "d", "a"]}
)
ORDERED = [("007", "d"), ("007", "é"), ("007", "a"), ("7", "b"), ("NA", "c")]
NOON = int(datetime(2024, 7, 13, 12, tzinfo=UTC).timestamp())


def _reader(spark):
    if spark is None:
        return local
    from switchingflow.engines.spark.read import reading

    return reading


def read(spark, path, needed=(), **options):
    """Here and below, no session means the local engine."""
    return _reader(spark).read_events(*[spark] * bool(spark), str(path), Settings(**options), needed)


def events_from(spark, columns, **options):
    """The user and the action are constants unless they are given."""
    table = arrow_table(pd.DataFrame(columns)) if not isinstance(columns, pa.Table) else columns
    for name, value in {"user": "u", "action": "a"}.items():
        table = table if name in table.column_names else table.append_column(name, pa.repeat(value, len(table)))
    if spark:
        from switchingflow.engines.spark.runtime import compat

        table = compat.from_arrow(spark, table)
    return _reader(spark).events_of(table, Settings(**options))


def as_arrow(table):
    if isinstance(table, pa.Table):
        return table
    from switchingflow.engines.spark.runtime import compat

    return compat.to_arrow(table)


def own_columns(events):
    """In no particular order of rows."""
    return events.table if isinstance(events, LocalEvents) else as_arrow(events.frame).select(events.columns)


def working(events, *names):
    """These working columns of the usable rows, by user and in order."""
    if isinstance(events, LocalEvents):
        rows = sorted(events.rows.to_pylist(), key=lambda row: row[USER])
    else:
        rows = events.accepted.orderBy(USER, *events.order).select(*names).collect()
    return [tuple(row[name] for name in names) for row in rows]


def in_order(events):
    return working(events, USER, ACTION)


def instants(events):
    """The parsed times in UTC, in the events' order."""
    return [str(pd.Timestamp(micros, unit="us")) for (micros,) in working(events, TIME)]


def pairs(events, key, value):
    return dict(zip(*own_columns(events).select([key, value]).to_pydict().values()))


def types_of(events):
    return {each.name: type_name(each.type) for each in own_columns(events).schema}


def warned(events, *words):
    return any(all(word in warning for word in words) for warning in events.warnings)


def remote(spark, path):
    """The same local path through a file system that the product cannot tell from a store."""
    if spark is None:
        return path
    spark.sparkContext._jsc.hadoopConfiguration().set("fs.viewfs.mounttable.store.linkFallback", "file:///")
    return f"viewfs://store{path}"


# For a rule that is all in `switchingflow.io`, where a run on Spark would add only time.
local_only = pytest.mark.parametrize("engine", [None], ids=["local"])
