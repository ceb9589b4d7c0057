"""A Hive metastore, which needs a session of its own."""

import os
import subprocess
import sys

import logs

HIVE = """
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("local[1]").enableHiveSupport().getOrCreate()
spark.sql("create database web")
spark.sql("create table web.clicks (user string, time int, action string) stored as textfile")
spark.sql("insert into web.clicks select id % 5, id, id % 3 from range(100)")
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
