"""Parquet timestamps in nanoseconds, which pandas writes by default and Spark reads only as integers."""

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow.spark.columns import column
from switchingflow.spark.read.times import EPOCH
from switchingflow.spark.runtime import internals
from switchingflow.spark.runtime.storage import Location

AS_INTEGERS = "spark.sql.legacy.parquet.nanosAsLong"


def restore_timestamps(frame: DataFrame, file: Location) -> DataFrame:
    """Makes them timestamps again. A column with digits below a microsecond stays an integer, so that none is lost."""
    spark, jvm = frame.sparkSession, internals.jvm(frame.sparkSession)
    conf, path = internals.hadoop_conf(spark), jvm.org.apache.hadoop.fs.Path(file.url)
    footer: Any = jvm.org.apache.parquet.hadoop.ParquetFileReader.readFooter(conf, path)
    kinds = {
        field.getName(): str(field.getLogicalTypeAnnotation())
        for field in footer.getFileMetaData().getSchema().getFields()
    }
    names = [name for name, kind in kinds.items() if kind.startswith("TIMESTAMP(NANOS") and name in frame.columns]
    if not names:
        return frame
    finer = frame.agg(*(F.bool_or(column(name) % 1000 != 0) for name in names)).collect()[0]
    restored = {}
    for name in (name for name, is_finer in zip(names, finer) if not is_finer):
        micros = F.call_function("div", column(name), F.lit(1000))
        local = F.lit(EPOCH).cast("timestamp_ntz") + (micros.cast("decimal(24,0)") / 1_000_000).cast("interval second")
        restored[name] = F.timestamp_micros(micros) if kinds[name].endswith("true)") else local
    return frame.withColumns(restored)
