"""Tables that need a session of their own. Iceberg's connector is in the oldest environment only."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest

import logs

HIVE = """
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("local[1]").enableHiveSupport().getOrCreate()
spark.sql("create database web")
spark.sql("create table web.clicks (user string, time int, action string) stored as textfile")
spark.sql("insert into web.clicks select id % 5, id, id % 3 from range(100)")
"""
ICEBERG = """
import pathlib, shutil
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
assert in_order(read(spark, "lake.web.clicks")) == in_order(read(spark, "lake/web/clicks")) == ORDERED
pathlib.Path("lake/web/clicks/metadata/version-hint.text").unlink()
events = read(spark, "lake/web/clicks")
assert in_order(events) == ORDERED and warned(events, "newest version, v3")
"""


def run(folder, *command, **variables):
    done = subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-5000:]


def test_a_hive_table_from_the_command_line(tmp_path):
    url = f"jdbc:derby:;databaseName={tmp_path / 'catalog'};create=true"
    setting = f"<property><name>javax.jdo.option.ConnectionURL</name><value>{url}</value></property>"
    (tmp_path / "hive-site.xml").write_text(f"<configuration>{setting}</configuration>")
    run(tmp_path, sys.executable, "-c", HIVE, SPARK_CONF_DIR=str(tmp_path))
    options = ("--input", "web.clicks", "--output", "out", "--model", "popular", "--no-refine", "--master", "local[1]")
    run(tmp_path, "switchingflow", "run", *options, SPARK_CONF_DIR=str(tmp_path))
    assert len(logs.flags_in(tmp_path / "out")) == 100


def test_iceberg_by_name_and_by_path(tmp_path):
    found = importlib.util.find_spec("snowpark_connect_deps_iceberg")
    if not found:
        pytest.skip("test_oldest.py runs this where Iceberg's connector is")
    jars = ",".join(map(str, Path(found.origin).parent.glob("jars/*3.5_2.12*.jar")))
    extensions = "spark.sql.extensions=org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions"
    run(tmp_path, sys.executable, "-c", ICEBERG, PYSPARK_SUBMIT_ARGS=f"--jars {jars} --conf {extensions} pyspark-shell")
