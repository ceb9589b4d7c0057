import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from switchingflow import cli
from switchingflow.options import Settings

ROOT = Path(__file__).parents[2]
RUN = ["run", "--input", "in", "--output", "out"]


def test_flags_win_over_the_file_and_both_over_the_preset(tmp_path):
    (tmp_path / "job.yaml").write_text("alpha: 1e-2\nseed: 3\npreset: paper\nuser-col: 0\ncalibration: both\n")
    settings = Settings.of(cli.parse([*RUN, "--conf", str(tmp_path / "job.yaml"), "--seed", "4"])[1])
    assert (settings.alpha, settings.seed, settings.user_col, settings.statistic, settings.calibration) == (
        0.01,
        4,
        "0",
        "rank",
        "both",
    )


@pytest.mark.parametrize(
    ("extra", "config", "message"),
    [
        (["--alpha", "1.5"], "", "--alpha must be above 0 and below 1"),
        (["--alpha", "nan"], "", "--alpha must be above 0"),
        (["--sweeps", "0"], "", "--sweeps must be from 1"),
        (["--statistic", "best"], "", "lift, rank"),
        (["--model", "gpt"], "", "choose from switchingflow, tribeflow"),
        (["--model", "os:path"], "", "not a subclass"),
        (["--time-zone", "Mars/Olympus"], "", "not a known zone"),
        (["--alpa", "0.1"], "", "unrecognized arguments"),
        ([], "alpah: 0.1", "did you mean 'alpha'"),
        ([], "sweeps: many", "must be a whole number"),
        ([], "- a list", "option: value"),
        ([], "a: [", "not valid YAML"),
    ],
)
def test_mistakes_exit_2_with_one_line_before_spark_starts(extra, config, message, tmp_path, capsys):
    (tmp_path / "job.yaml").write_text(config)
    assert cli.main([*RUN, "--conf", str(tmp_path / "job.yaml"), *extra]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def test_missing_java_says_what_to_install(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "JAVA_HOME"} | {"PATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-m", "switchingflow", *RUN, "--engine", "spark"],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and "openjdk-17" in done.stderr and "Traceback" not in done.stderr


def test_the_main_job_never_imports_torch():
    program = (
        "import sys, switchingflow.commands.run, switchingflow.engines.local.engine, switchingflow.spark.ml, "
        "switchingflow.models.flow.model; sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", ["default", "paper", "msnbc", "lastfm", "pinterest"])
def test_shipped_configs_are_valid(name):
    settings = Settings.of(yaml.safe_load((ROOT / "conf" / f"{name}.yaml").read_text()))
    assert (settings == Settings()) == (name == "default")


def test_the_manual_shows_the_tested_plug_in():
    assert "tests/support/own_model.py" in (ROOT / "docs" / "models.md").read_text()
