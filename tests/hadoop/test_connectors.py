"""Delta's and Iceberg's own connectors."""

import os
import subprocess

import daily
from daily import copy
from servers import TOOLS
from switchingflow.io.files.locations import LocalLocation

ICEBERG = """
import pathlib
from reading import LOG, ORDERED, in_order, read, warned
from switchingflow.engines.spark.runtime import session

spark = session.start("local[1]")
spark.conf.set("spark.sql.catalog.lake", "org.apache.iceberg.spark.SparkCatalog")
spark.conf.set("spark.sql.catalog.lake.type", "hadoop")
spark.conf.set("spark.sql.catalog.lake.warehouse", str(pathlib.Path("lake").resolve()))
rows = spark.createDataFrame([*LOG.values.tolist(), ["deleted", 1, "a"]], "user string, time int, old string")
rows.writeTo("lake.web.clicks").tableProperty("write.delete.mode", "merge-on-read").create()
spark.sql("delete from lake.web.clicks where user = 'deleted'")
spark.sql("alter table lake.web.clicks rename column old to action")
assert list(pathlib.Path("lake").rglob("*-deletes.parquet"))
assert in_order(read("lake.web.clicks", spark=spark)) == in_order(read("lake/web/clicks", spark=spark)) == ORDERED
pathlib.Path("lake/web/clicks/metadata/version-hint.text").unlink()
events = read("lake/web/clicks", spark=spark)
assert in_order(events) == ORDERED and warned(events, "newest version, v3")
"""


def test_a_delta_table_on_s3_with_deletion_vectors(spark, spark_cli, at, local, tmp_path):
    root, rows = "s3a://lake/delta", spark.read.parquet((local / "log").as_uri())
    both = rows.union(rows.where("user = 'u003'").replace("u003", "forgotten", "user")).coalesce(1)
    both.write.format("delta").option("delta.enableDeletionVectors", "true").save(f"{root}/log")
    spark.sql(f"delete from delta.`{root}/log` where user = 'forgotten'")
    assert any(each.name.startswith("deletion_vector") for each in at(f"{root}/log").children())
    copy(LocalLocation(local / "models"), at(root) / "models")
    spark_cli(*daily.detect(root, daily.DAYS[0]))
    copy(at(root) / "results", LocalLocation(tmp_path))
    daily.assert_same_tables(local / "results", tmp_path, f"day={daily.DAYS[0]}")


def test_iceberg_by_name_and_by_path(tmp_path):
    """On Spark 3.5, since Iceberg has no connector for the newest Spark."""
    [jar] = (TOOLS / "jars/iceberg").iterdir()
    extensions = "spark.sql.extensions=org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions"
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK_", "HADOOP_"))}
    variables["PYSPARK_SUBMIT_ARGS"] = f"--jars {jar} --conf {extensions} pyspark-shell"
    python = TOOLS.parent / ".venv-oldest/bin/python"
    done = subprocess.run([python, "-c", ICEBERG], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-5000:]
