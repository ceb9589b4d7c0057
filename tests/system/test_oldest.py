"""Spark 3.5 with the lowest declared versions, in the environment that `make test` builds for it."""

import os
import subprocess
from pathlib import Path

import pandas as pd

import logs

ROOT = Path(__file__).parents[2]
BIN = ROOT / ".venv-oldest/bin"
TESTS = [
    "tests/unit/io",
    "tests/unit/reading",
    "tests/spark/read",
    "tests/spark/runtime",
    "tests/spark/test_ml.py::test_pipelines_that_format_1_saved_open_and_score_as_they_did",
    "tests/spark/test_ml.py::test_from_pandas_to_flags_with_nothing_lost",
]


def oldest(program, *arguments):
    # Each numba has its own machine code, under the same file names.
    variables = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "NUMBA_CACHE_DIR": str(BIN.parent / "kernels")}
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK_", "PYTEST_"))}
    command = [BIN / program, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, env=inherited | variables, capture_output=True, text=True)
    assert done.returncode == 0, (done.stdout + done.stderr)[-8000:]
    return done.stdout


def test_the_readers_and_the_python_api():
    assert oldest("python", "-c", "import pyspark; print(pyspark.__version__)").startswith("3.5.")
    assert "skipped" not in oldest("pytest", "-q", "-p", "no:cacheprovider", "-k", "not whole_run", *TESTS)


def test_the_oldest_versions_give_the_same_flags_and_open_the_newest_ones_models(cli, tmp_path):
    history, later = logs.split(logs.genre_log())
    train, events = logs.written(history, tmp_path / "history.parquet"), logs.written(later, tmp_path / "later.parquet")
    job = ("run", "--train", train, "--input", events, *logs.QUICK, "--output")
    cli(*job, tmp_path / "new")
    oldest("switchingflow", *job, tmp_path / "old", "--engine", "spark")
    cli("detect", "--input", events, "--model-dir", tmp_path / "old/model", "--output", tmp_path / "new-by-old")
    oldest(
        "switchingflow",
        "detect",
        "--input",
        events,
        "--model-dir",
        tmp_path / "new/model",
        "--output",
        tmp_path / "old-by-new",
    )
    for other in ("old", "new-by-old", "old-by-new"):
        pd.testing.assert_frame_equal(logs.flags_in(tmp_path / other), logs.flags_in(tmp_path / "new"))
