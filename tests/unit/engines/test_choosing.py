import pytest

import logs
from switchingflow import UserError
from switchingflow.engines import choosing
from switchingflow.engines.choosing import choose
from switchingflow.engines.local import memory
from switchingflow.options import Settings


@pytest.fixture(autouse=True)
def plain_machine(monkeypatch):
    monkeypatch.setattr(choosing, "has_session", lambda: False)
    for name in (*choosing.CLUSTER_VARIABLES, choosing.VARIABLE, "PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("options", "given", "why"),
    [
        ({}, {"submitted": True}, "submitted"),
        ({"master": "yarn"}, {}, "--master"),
        ({"remote": "sc://127.0.0.1"}, {}, "--remote"),
        ({}, {"paths": ["hdfs:///out"]}, "not on a local disk"),
        ({"format": "table"}, {"logs": ["web.clicks"]}, "catalog"),
        ({"engine": "spark"}, {}, "--engine spark"),
    ],
)
def test_what_takes_a_job_to_spark(options, given, why):
    choice = choose(Settings(**options), **given)
    assert choice.engine == "spark" and why in str(choice)


def test_an_input_too_large_for_the_memory_goes_to_spark_unless_told_otherwise(tmp_path, monkeypatch):
    small, large = (str(logs.written(logs.genre_log(n), tmp_path / f"{n}.parquet")) for n in (10, 1000))
    monkeypatch.setattr(memory, "available", lambda: memory.BASE_BYTES + 10**6)
    assert [choose(Settings(), logs=[each]).engine for each in (small, large, "missing.csv")] == [
        "local",
        "spark",
        "local",
    ]
    assert choose(Settings(engine="local"), logs=[large]).engine == "local"
    with pytest.raises(UserError, match="cannot go with"):
        choose(Settings(engine="local", master="yarn"))
