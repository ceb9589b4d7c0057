"""Every use of PySpark's private attributes. tests/spark/runtime/test_internals.py fails when Spark changes one."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyspark  # a Connect client has no SparkContext, RDD or Broadcast to import by name
from pyspark import SparkConf
from pyspark.ml.param import Param, Params
from pyspark.serializers import BatchedSerializer, CPickleSerializer, NoOpSerializer
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import types as T

TRACEBACKS = "spark.sql.execution.pyspark.udf.simplifiedTraceback.enabled"


def has_context() -> bool:
    return hasattr(pyspark, "SparkContext") and pyspark.SparkContext._active_spark_context is not None


def connect_session() -> SparkSession | None:
    """The public way to ask depends on a variable of the environment, and may start Java."""
    module: Any = sys.modules.get("pyspark.sql.connect.session")
    return module and (module.SparkSession.getActiveSession() or module.SparkSession._default_session)


def launch_jvm(conf: SparkConf) -> None:
    """After this, a new SparkConf holds what spark-submit and spark-defaults.conf have set."""
    pyspark.SparkContext._ensure_initialized(conf=conf)


def on_class_path(resource: str) -> bool:
    """Also works in a JVM that has no session yet."""
    java: Any = pyspark.SparkContext._jvm
    return java.Thread.currentThread().getContextClassLoader().getResource(resource) is not None


def jvm(spark: SparkSession) -> Any:
    return spark._jvm


def hadoop_conf(spark: SparkSession) -> Any:
    """Returns a copy, with the session's own settings."""
    return spark._jsparkSession.sessionState().newHadoopConf()


def source_class(spark: SparkSession, name: str) -> Any:
    """Raises if no connector has that name."""
    sources = jvm(spark).org.apache.spark.sql.execution.datasources.DataSource
    return sources.lookupDataSource(name, spark._jsparkSession.sessionState().conf())


def batch_singly(rdd: pyspark.RDD[Any]) -> None:
    """`zip` wants equal batches on both sides, and would otherwise serialise both again."""
    rdd._jrdd_deserializer = BatchedSerializer(CPickleSerializer(), 1)


def arrow_messages(frame: DataFrame) -> pyspark.RDD[bytes]:
    """Returns Arrow record batches without their schema. The public way from Arrow to an RDD pickles in the JVM."""
    # This runs the frame's shuffles outside any query, where tasks would not get the setting that picks their workers.
    context, before = frame.sparkSession.sparkContext, frame.sparkSession.sparkContext.getLocalProperty(TRACEBACKS)
    context.setLocalProperty(TRACEBACKS, str(frame.sparkSession.conf.get(TRACEBACKS)))
    try:
        return pyspark.RDD(frame._jdf.toArrowBatchRdd().toJavaRDD(), context, NoOpSerializer())
    finally:
        context.setLocalProperty(TRACEBACKS, before)  # type: ignore[arg-type]


def forget_value(broadcast: pyspark.Broadcast[Any]) -> None:
    """Frees a worker's copy, which is read from disk again if it is needed."""
    if hasattr(broadcast, "_path"):  # an encrypted one came through a socket, once
        del broadcast._value


def train_on_frame(distributor: Any, function: Callable[[], Any], frame: DataFrame) -> Any:
    """TorchDistributor's public `run` cannot feed a DataFrame; this is the entry that pyspark.ml.connect uses."""
    return distributor._train_on_dataframe(function, frame)


def class_param(name: str, text: str) -> Param[Any]:
    """Makes a Param to declare on a class. Each instance gets its own copy."""
    return Param(Params._dummy(), name, text)


def reset_uid(stage: Params, uid: str) -> None:
    stage._resetUid(uid)


# The rest is for Spark 3.5, where these have no public form in Python.


def collect_batches(frame: DataFrame) -> list[pa.RecordBatch]:
    return frame._collect_as_arrow()  # type: ignore[operator]


def try_cast(value: Column, kind: T.DataType) -> Column:
    spark = SparkSession.active()
    sql = jvm(spark).org.apache.spark.sql
    expressions, target = sql.catalyst.expressions, spark._jsparkSession.parseDataType(kind.json())
    no_zone = jvm(spark).scala.Option.empty()
    given: Any = value._jc
    return Column(sql.Column(expressions.Cast(given.expr(), target, no_zone, expressions.EvalMode.TRY())))


def metadata_column(frame: DataFrame, name: str) -> Column:
    return Column(frame._jdf.metadataColumn(name))
