"""Each private part of PySpark that the package uses, checked by what it does."""

import ast
import inspect
import os
import re
from pathlib import Path

import pyarrow as pa
import pytest
from pyspark import SparkConf
from pyspark.ml.param import Params
from pyspark.ml.torch.distributor import TorchDistributor
from pyspark.sql import functions as F

import switchingflow
from switchingflow.engines.spark.runtime import compat, internals, session


def test_no_other_module_uses_a_private_attribute_that_the_package_does_not_define():
    used, defined = {}, {"_replace", "_asdict", "_make", "_fields", "_fitted"}  # the last is Detector's
    for path in Path(switchingflow.__file__).parent.rglob("*.py"):
        text = path.read_text()
        if "pyspark" not in text or path.name == "internals.py":
            continue
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.FunctionDef):
                defined.add(node.name)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                is_own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
                defined.add(node.attr) if is_own else used.update({node.attr: path.name})
    assert {name: file for name, file in used.items() if name not in defined} == {}


def test_the_jvm(spark):
    internals.launch_jvm(SparkConf())
    assert internals.has_context() and internals.jvm(spark).java.lang.Math.abs(-1) == 1
    assert internals.on_class_path("org/apache/spark/SparkConf.class") and not internals.on_class_path("no-site.xml")
    with session.configured(spark, {"my.setting": "7"}):
        assert internals.hadoop_conf(spark).get("my.setting") == "7"
    assert compat.has_source(spark, "parquet") and not compat.has_source(spark, "abacus")


def test_blocks_are_batched_singly(spark):
    numbers = spark.sparkContext.parallelize(range(5), 1).map(abs)
    assert numbers._jrdd_deserializer.batchSize != 1
    internals.batch_singly(numbers)
    assert numbers._jrdd.count() == 5 and numbers.collect() == list(range(5))


def test_a_forgotten_broadcast_is_read_again(spark):
    shared = spark.sparkContext.broadcast([1])

    def is_fresh(_):
        first = shared.value
        internals.forget_value(shared)
        return shared.value == first and shared.value is not first

    assert spark.sparkContext.parallelize([0], 1).map(is_fresh).collect() == [True]


def test_params_follow_their_stage():
    class Stage(Params):
        size = internals.class_param("size", "how large")

    stage = Stage()
    stage.set(stage.size, 3)
    internals.reset_uid(stage, "renamed")
    assert (stage.size.parent, stage.getOrDefault("size")) == ("renamed", 3)


def test_torch_distributor_takes_a_frame():
    found = inspect.signature(TorchDistributor._train_on_dataframe).parameters
    assert list(found)[:3] == ["self", "train_function", "spark_dataframe"]


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_casts_and_collecting_are_the_same_on_every_spark(spark, ansi):
    frame = spark.sql("values ('12', 1e30), ('n/a', 2e0)")
    with session.configured(spark, {"spark.sql.ansi.enabled": ansi}):
        cast = frame.select(*(compat.try_cast(F.col(name), "long").alias(name) for name in frame.columns))
        assert compat.to_arrow(cast).to_pydict() == {"col1": [12, None], "col2": [None, 2]}
    assert compat.to_arrow(cast.limit(0)).schema.names == ["col1", "col2"]


def test_file_metadata_is_found_behind_a_column_of_its_name(spark, tmp_path):
    spark.range(1).toDF("_metadata").write.parquet(str(tmp_path / "rows"))
    frame = spark.read.parquet(str(tmp_path / "rows"))
    assert frame.select(compat.file_metadata(frame)["file_name"]).head()[0].endswith(".parquet")


@pytest.mark.parametrize("large", ["true", "false"])
def test_rows_reach_an_rdd_as_arrow_batches(spark, large):
    frame = spark.range(5, numPartitions=2).selectExpr("id", "concat('é', id) as text")
    with session.configured(spark, {compat.LARGE_TYPES: large} if not compat.IS_SPARK_3 else {}):
        batches = compat.arrow_batches(frame).collect()
    assert [row for batch in batches for row in batch.to_pylist()] == [{"id": i, "text": f"é{i}"} for i in range(5)]


def test_arrow_tasks_and_others_share_their_python_workers(spark):
    def parent(batches):
        return (pa.record_batch({"id": [os.getppid()]}) for _ in batches)

    [[by_arrow]] = spark.range(1, numPartitions=1).mapInArrow(parent, "id long").collect()
    assert spark.sparkContext.parallelize([0], 1).map(lambda _: os.getppid()).collect() == [by_arrow]
