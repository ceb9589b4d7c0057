"""The tables that Python callers give and get: pandas, polars, Arrow or Spark."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar, cast, get_args

from switchingflow.engines import choosing
from switchingflow.engines.base import Engine
from switchingflow.engines.choosing import Choice
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.io.tables.frames import arrow_table
from switchingflow.io.tables.table import ArrowTable, Table
from switchingflow.options import Settings

Frame = Any
Kind = Literal["pandas", "polars", "arrow", "spark"]
Result = TypeVar("Result")
KINDS: dict[tuple[str, str], Kind] = {
    ("pandas", "DataFrame"): "pandas",
    ("polars", "DataFrame"): "polars",
    ("pyarrow", "Table"): "arrow",
    ("pyarrow", "RecordBatch"): "arrow",
}


def kind_of(frame: Frame) -> Kind:
    """Goes by the names of the table's classes, so that no library is imported to ask."""
    for each in type(frame).__mro__:
        if each.__module__.startswith("pyspark.sql") and each.__name__ == "DataFrame":
            return "spark"
        if kind := KINDS.get((each.__module__.partition(".")[0], each.__name__)):
            return kind
    raise UserError(f"events must be a pandas, polars, Arrow or Spark table, not {type(frame).__name__}")


def as_table(frame: Frame) -> Table:
    if kind_of(frame) != "spark":
        return ArrowTable.of(arrow_table(frame))
    if frame.isStreaming:
        raise UserError(
            "a streaming DataFrame cannot be fitted on or scored as a table, and its batches scored one by one would "
            "miss what spans them; use switchingflow.detect_stream(events, ...).start(), or jobs/stream.py"
        )
    from switchingflow.engines.spark.tables import SparkTable

    return SparkTable(frame)


def as_frame(table: Table, kind: Kind) -> Frame:
    if kind not in get_args(Kind):
        raise UserError(f"tables must be one of {', '.join(get_args(Kind))}, not {kind!r}")
    if kind == "spark":
        if isinstance(table, ArrowTable):
            table = choosing.started(Choice("spark", "a Spark DataFrame was asked for"), Settings()).adopted(table)
        return cast(Any, table).frame
    if kind == "polars":
        import polars

        return polars.from_arrow(table.collect())
    return table.collect().to_pandas() if kind == "pandas" else table.collect()


def on_engine_for(frames: Sequence[Frame | None], settings: Settings, work: Callable[[Engine], Result]) -> Result:
    """Tables in this process are done here, unless one is Spark's or they need what only Spark can do."""

    def done_on(engine: Engine) -> Result:
        with engine:
            return work(engine)

    for frame in (each for each in frames if each is not None and kind_of(each) == "spark"):
        return done_on(choosing.engine_on(frame.sparkSession))
    choice = Choice("spark", "master was given") if settings.master else Choice("local", "the tables are in memory")
    try:
        return done_on(choosing.started(choice, settings))
    except NeedsSpark as cause:
        return done_on(choosing.started(choosing.instead_of(choice, cause), settings))
