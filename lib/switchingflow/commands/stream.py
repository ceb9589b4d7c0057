"""switchingflow stream: `detect` on each micro-batch of Structured Streaming, with the earlier ones as its context.

A batch is first stored beside the results, then scored into a partition of its own. Both steps replace what an earlier
try left, so Spark may repeat a batch after a crash, and no alert is lost or doubled.
"""

from __future__ import annotations

import functools
import os
import re
import sys
from typing import TYPE_CHECKING, Any, cast

from switchingflow.alerts.raising import BATCH
from switchingflow.commands import Outcome
from switchingflow.engines import choosing
from switchingflow.engines.base import Engine
from switchingflow.engines.frames import kind_of
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings, normalised
from switchingflow.store.committed import Committed, partitions

if TYPE_CHECKING:
    from pyspark.sql import DataFrame
    from pyspark.sql.streaming import DataStreamWriter

KEY = "stream_batch"
MICROS_A_DAY = 86_400 * 10**6
UNTIMED_BATCHES = 100  # of context, where the times are no dates


def _batches(folder: Location) -> list[int]:
    return sorted(int(found[1]) for each in folder.children() if (found := re.fullmatch(rf"{KEY}=(\d+)", each.name)))


def _forget_old(output: Location, context: Location, latest: int, days: int) -> None:
    """Deletes the batches whose last event is further back than the context reaches."""

    def told(number: int) -> dict[str, Any]:
        return (Committed(output, f"{BATCH}={number}").summary or {}).get("alerts") or {}

    now = told(latest)
    for number in (each for each in _batches(context) if each < latest):
        if now.get("last_day") and now["first_time"]:
            is_old = (told(number).get("last_time") or 0) < now["first_time"] - days * MICROS_A_DAY
        else:
            is_old = number < latest - UNTIMED_BATCHES
        if not is_old:
            return
        (context / f"{KEY}={number}").delete()


def _writer(engine: Engine, source: DataFrame, given: dict[str, Any], of_files: bool) -> DataStreamWriter:
    """`given` has the options of `detect`. The source has events, or else the names of files."""
    from switchingflow.commands.detect import detect
    from switchingflow.commands.opening import with_stored_model
    from switchingflow.engines.spark import streams

    settings = Settings.of(given)
    output = engine.location(settings.required("output"))
    context, checkpoint = output / ".stream" / "context", output / ".stream" / "checkpoint"
    if not checkpoint.exists() and (partitions(output) or (output / "summary.json").exists()):
        raise UserError(
            f"{output} holds results, but no stream's checkpoint, so they would be replaced; choose another"
        )
    if not settings.registry:
        settings.required("model_dir")

    def store_and_detect(batch: DataFrame, number: int, settings: Settings) -> Outcome:
        rows: DataFrame | None = batch
        warnings = list[str]()
        if of_files:
            earlier = [context / f"{KEY}={each}" for each in _batches(context) if each < number]
            path, before = settings.required("input"), earlier[-1] if earlier else None
            rows, warnings = streams.rows_in(cast(Any, engine), batch, path, settings.reading, before)
        if rows is None or rows.isEmpty():
            return Outcome(f"batch {number} has no rows", warnings)
        rows.write.mode("overwrite").parquet((context / f"{KEY}={number}").url)
        also = f" and ({settings.input_where})" if settings.input_where else ""
        own = settings.replace(
            input=context.url,
            format="parquet",
            input_where=f"{KEY} = {number}{also}",
            context_where=f"{KEY} < {number}{also}",
            partition=f"{BATCH}={number}",
            overwrite=True,
        )
        outcome = detect(engine, own)
        _forget_old(output, context, number, settings.context_days)
        return outcome._replace(warnings=[*warnings, *outcome.warnings])

    def score(batch: DataFrame, number: int) -> None:
        if batch.isEmpty():
            return
        newest = {"as_of": settings.as_of or "9999-12-31"}  # this is also a version that is published meanwhile
        with engine:
            outcome = with_stored_model(
                engine, "detect", given | newest, {}, functools.partial(store_and_detect, batch, number)
            )
        print("".join(f"warning: {each}\n" for each in outcome.warnings), end="", file=sys.stderr)
        print(outcome.message, flush=True)

    return source.writeStream.foreachBatch(score).option("checkpointLocation", checkpoint.url)


def _check_engine(engine: Engine) -> None:
    if engine.name != "spark":
        raise NeedsSpark("the input is a stream")
    from switchingflow.engines.spark.runtime.connect import is_connect

    if is_connect(cast(Any, engine).spark):
        raise UserError("a stream needs a session of its own, not Spark Connect; submit jobs/stream.py to the cluster")


def stream(engine: Engine, given: dict[str, Any]) -> Outcome:
    settings = Settings.of(given)
    _check_engine(engine)
    from switchingflow.engines.spark import streams

    files = streams.new_files(cast(Any, engine), engine.location(settings.required("input")))
    trigger = {"availableNow": True} if settings.until_idle else {"processingTime": f"{settings.every_seconds} seconds"}
    query = _writer(engine, files, given, of_files=True).trigger(**cast(Any, trigger)).start()
    try:
        query.awaitTermination()
    finally:
        query.stop()
    return Outcome(f"the stream has read all of {settings.input}; results are in {settings.output}")


def detect_stream(events: DataFrame, output: str | os.PathLike[str], **options: Any) -> DataStreamWriter:
    """Score a stream, such as Kafka's, as `switchingflow stream` does a folder.

    Each micro-batch becomes a partition of the output, with the earlier ones as its context and with alerts that last.

    Parameters
    ----------
    events : pyspark.sql.DataFrame
        A streaming one, with a row per event.
    output : str or path-like
        The folder for the results, the context and the checkpoint.
    **options
        `model_dir` or `registry`, and any other option of that command.

    Returns
    -------
    pyspark.sql.streaming.DataStreamWriter
        Give it a trigger, and start it.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> ticks = SparkSession.active().readStream.format("rate").load()
    >>> events = ticks.selectExpr("value % 7 as user", "timestamp as time", "value % 3 as action")
    >>> writer = detect_stream(events, "found", registry="models").trigger(processingTime="5 minutes")
    >>> query = writer.start()  # doctest: +SKIP
    """
    if kind_of(events) != "spark" or not events.isStreaming:
        raise UserError("detect_stream takes a streaming Spark DataFrame; for a table, use Detector.detect")
    _check_engine(engine := choosing.engine_on(events.sparkSession))
    return _writer(engine, events, normalised(options | {"output": output}), of_files=False)
