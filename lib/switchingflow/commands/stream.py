"""switchingflow stream: `detect` on each micro-batch of Structured Streaming, with the earlier ones as its context.

A batch is first stored beside the results, then scored into a partition of its own. Both steps replace what an earlier
try left, so Spark may repeat a batch after a crash, and no alert is lost or doubled.
"""

from __future__ import annotations

import os
import re
import sys
from typing import TYPE_CHECKING, Any, cast

from switchingflow.commands import Outcome
from switchingflow.engines import choosing
from switchingflow.engines.alerting import BATCH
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
FORMATS = {"parquet": "parquet", "orc": "orc", "csv": "csv", "jsonl": "json"}
UNTIMED_BATCHES = 100  # of context, where the times are no dates
MOST_FILES = 1000  # in one batch


def _batches(folder: Location) -> list[int]:
    return sorted(int(found[1]) for each in folder.children() if (found := re.fullmatch(rf"{KEY}=(\d+)", each.name)))


def _forget_old(output: Location, context: Location, latest: int, days: int) -> None:
    """The batches whose last event is further back than the context reaches."""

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


def _writer(engine: Engine, events: DataFrame, given: dict[str, Any]) -> DataStreamWriter:
    """`given` has the options of `detect`."""
    from switchingflow.commands.opening import with_stored_model

    settings = Settings.of(given)
    output = engine.location(settings.required("output"))
    context, checkpoint = output / ".stream" / "context", output / ".stream" / "checkpoint"
    if not checkpoint.exists() and (partitions(output) or (output / "summary.json").exists()):
        raise UserError(
            f"{output} holds results, but no stream's checkpoint, so they would be replaced; choose another"
        )
    if not settings.registry:
        settings.required("model_dir")

    def score(batch: DataFrame, number: int) -> None:
        if batch.isEmpty():
            return
        batch.write.mode("overwrite").parquet((context / f"{KEY}={number}").url)
        also = f" and ({settings.input_where})" if settings.input_where else ""
        own = {
            "input": context.url,
            "format": "parquet",
            "input_where": f"{KEY} = {number}{also}",
            "context_where": f"{KEY} < {number}{also}",
            "partition": f"{BATCH}={number}",
            "overwrite": True,
            "as_of": settings.as_of or "9999-12-31",  # the newest version, also one that is published meanwhile
        }
        outcome = with_stored_model(engine, "detect", given | own, {})
        print("".join(f"warning: {each}\n" for each in outcome.warnings), end="", file=sys.stderr)
        print(outcome.message, flush=True)
        _forget_old(output, context, number, settings.context_days)

    return events.writeStream.foreachBatch(score).option("checkpointLocation", checkpoint.url)


def _files(engine: Engine, settings: Settings) -> DataFrame:
    """The columns are those of the files that are there at the start. Text stays text until `detect` reads it."""
    spark, folder = cast(Any, engine).spark, engine.location(settings.required("input"))
    if not (files := [file for file, _ in folder.data_files()] if folder.is_folder() else []):
        raise UserError(f"{folder} must be a folder that holds a first file, from which the stream takes its columns")
    suffixes = {each.replace("ndjson", "json").removesuffix("l") for each in files[0].name.lower().split(".")[1:]}
    kind = FORMATS.get(settings.format or "") or next((each for each in FORMATS.values() if each in suffixes), None)
    if not kind or (settings.format and settings.format not in FORMATS):
        raise UserError(f"a stream reads {', '.join(FORMATS)}; name one with --format, or see detect_stream in Python")
    options = {"header": "true", "escape": '"', "multiLine": "true", "enforceSchema": "false"} if kind == "csv" else {}
    options |= {"primitivesAsString": "true"} if kind == "json" else {}
    schema = spark.read.format(kind).options(**options).load(folder.pattern).schema
    reader = spark.readStream.format(kind).options(**options, maxFilesPerTrigger=MOST_FILES)
    return reader.schema(schema).load(folder.pattern)


def _check_engine(engine: Engine) -> None:
    if engine.name != "spark":
        raise NeedsSpark("the input is a stream")
    from switchingflow.engines.spark.runtime.connect import is_connect

    if is_connect(cast(Any, engine).spark):
        raise UserError("a stream needs a session of its own, not Spark Connect; submit jobs/stream.py to the cluster")


def stream(engine: Engine, given: dict[str, Any]) -> Outcome:
    settings = Settings.of(given)
    _check_engine(engine)
    trigger = {"availableNow": True} if settings.until_idle else {"processingTime": f"{settings.every_seconds} seconds"}
    query = _writer(engine, _files(engine, settings), given).trigger(**cast(Any, trigger)).start()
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
    return _writer(engine, events, normalised(options | {"output": output}))
