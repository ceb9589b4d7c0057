"""The yardstick: Spark starts, reads the rows, orders them per user and writes them."""

import sys

from switchingflow.engines.spark.runtime import session

spark = session.start()
rows = spark.read.parquet(sys.argv[1])
rows.repartition("user").sortWithinPartitions("user", "time").write.mode("overwrite").parquet(sys.argv[2])
spark.stop()
