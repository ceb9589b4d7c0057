"""Both engines find the same silences."""

import pandas as pd

from outputs import assert_same_output
from switchingflow.engines.spark import scoring
from timetables import hosts, on_days


def test_users_who_are_only_in_the_context_or_nowhere(cli, spark_cli, tmp_path, monkeypatch):
    log = hosts(days=32)
    gone = ((log.user == "h1") & on_days(log, 28, 32)) | ((log.user == "h2") & on_days(log, 30, 32))
    log[~gone].to_parquet(tmp_path / "log.parquet", coerce_timestamps="us")
    given = ["--input", tmp_path / "log.parquet", "--model-dir", tmp_path / "model", "--partitions", 3]
    spark_cli("fit", *given, "--train-where", "time < '2026-02-02'", "--no-refine", "--sweeps", 2)
    cli("calibrate", "--model-dir", tmp_path / "model")
    days = ["--input-where", "time >= '2026-02-05'", "--context-where", "time >= '2026-02-02'"]
    cli("detect", *given, *days, "--output", tmp_path / "local")
    spark_cli("detect", *given, *days, "--output", tmp_path / "at-driver")
    monkeypatch.setattr(scoring, "MOST_AT_DRIVER", 0)
    spark_cli("detect", *given, *days, "--output", tmp_path / "spark")
    for name in "at-driver", "spark":
        assert_same_output(tmp_path / "local", tmp_path / name)
    assert sorted(pd.read_parquet(tmp_path / "spark/incidents").query("kind == 'silence'").user) == ["h1", "h2"]
