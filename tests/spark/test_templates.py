"""Both engines learn the same templates."""

import raw_logs
from outputs import assert_same_output


def test_the_engines_agree_on_raw_lines(cli, spark_cli, tmp_path):
    (tmp_path / "old.log").write_text(raw_logs.auth_log(0))
    (tmp_path / "new.log").write_text(raw_logs.auth_log(1, attacked="web3"))
    options = ["--train", tmp_path / "old.log", "--input", tmp_path / "new.log", "--no-refine", "--sweeps", 2]
    options += ["--user-col", "message", "--user-pattern", r"for (?:invalid )?(?:user )?(\S+)", "--year", 2024]
    options += ["--action-col", "message", "--templates", "--partitions", 3]
    cli("run", *options, "--output", tmp_path / "local")
    spark_cli("run", *options, "--output", tmp_path / "spark")
    assert_same_output(tmp_path / "local", tmp_path / "spark")
