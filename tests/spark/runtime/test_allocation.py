import pytest
from pyspark import SparkConf

import logs
from switchingflow import Detector, UserError
from switchingflow.engines.spark.runtime import allocation

pytestmark = pytest.mark.filterwarnings("ignore::switchingflow.SwitchingflowWarning")


def test_what_executors_that_leave_would_break_is_refused(spark, monkeypatch):
    conf = SparkConf(False).setMaster("yarn").set(allocation.DYNAMIC, "true").set(allocation.CACHED_TIMEOUT, "60s")
    monkeypatch.setattr(type(spark.sparkContext), "getConf", lambda _: conf)
    monkeypatch.setattr(type(spark.sparkContext), "getCheckpointDir", lambda _: None)
    with pytest.raises(UserError, match="setCheckpointDir"):
        Detector().fit(spark.createDataFrame(logs.genre_log(10)))
    allocation.check_keeps_blocks(conf, "hdfs:///checkpoints")
    with pytest.raises(UserError, match="in step"):
        allocation.check_runs_barriers(conf)
