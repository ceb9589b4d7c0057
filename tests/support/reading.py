"""A tiny log with awkward ids and a tie, and what any reader must make of it."""

from datetime import UTC, datetime

import pandas as pd
import pyarrow as pa

from switchingflow.engines.choosing import engine_on
from switchingflow.engines.local.engine import LocalEngine
from switchingflow.io.tables.columns import ACTION, TIME, USER
from switchingflow.io.tables.frames import arrow_table
from switchingflow.io.tables.table import ArrowTable
from switchingflow.io.tables.texts import type_name
from switchingflow.options import Settings

LOG = pd.DataFrame(
    {"user": ["007", "7", "NA", "007", "007"], "time": [10, 1, 1, 9, 10], "action": ["réservé", "b", "c", "d", "a"]}
)
ORDERED = [("007", "d"), ("007", "réservé"), ("007", "a"), ("7", "b"), ("NA", "c")]
NOON = int(datetime(2024, 7, 13, 12, tzinfo=UTC).timestamp())


def engine_of(spark):
    """Here and below, no session means the local engine."""
    return engine_on(spark) if spark else LocalEngine()


def read(path, uses=(), *, spark=None, **options):
    return engine_of(spark).read_events(str(path), Settings(**options), uses)


def events_from(columns, *, spark=None, **options):
    """The user and the action are constants unless they are given."""
    table = arrow_table(pd.DataFrame(columns)) if not isinstance(columns, pa.Table) else columns
    for name, value in {"user": "u", "action": "a"}.items():
        table = table if name in table.column_names else table.append_column(name, pa.repeat(value, len(table)))
    return engine_of(spark).events_of(ArrowTable.of(table), Settings(**options))


def own_columns(events):
    """Of the usable rows, in no particular order."""
    return events.accepted_rows().collect()


def working(events, *names):
    """These working columns of the usable rows, by user and in order."""
    return [tuple(row[name] for name in names) for row in events.ordered().to_pylist()]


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


def write(rows, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    getattr(rows, f"to_{path.suffix[1:]}")(path, index=False)
