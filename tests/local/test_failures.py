"""Mishaps that must end in the right result, or in one line that names the cause."""

import errno
import io
import json
import os
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import logs
from logs import QUICK, snapshot, written
from switchingflow import limits
from switchingflow.cli import main
from switchingflow.commands.failures import one_line
from switchingflow.kernels.flow import gibbs


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The output of a run that had relative paths."""
    folder = tmp_path_factory.mktemp("run")
    log = logs.genre_log().replace({"g0-1": "Zoë", "u0000": "Åsa"})
    for name, part in zip(("history", "today"), logs.split(log)):
        written(part, folder / f"{name}.parquet")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        paths = ("--train", "history.parquet", "--input", "today.parquet", "--output", "out")
        assert main(["run", *paths, *map(str, QUICK), "--engine", "local"]) == 0
    return folder


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("reading:\n  user_col: id", "keys nested under 'reading'"),
        ("alpha:\n  daily: 0.01", "keys nested under 'alpha'"),
        ("a: " + "{a: " * 2000 + "1" + "}" * 2000, "nested too deeply"),
        ("as_of: 2026-13-01", "month must be in 1..12"),
        ("user-col: a\nuser_col: b", "sets 'user_col' twice"),
    ],
    ids=range(5),
)
def test_a_config_file_that_is_no_list_of_options(tmp_path, capsys, text, said):
    (tmp_path / "conf.yaml").write_text(text)
    assert main(["run", "--conf", str(tmp_path / "conf.yaml")]) == 2
    assert said in (error := capsys.readouterr().err) and error.count("\n") == 1


def test_explain_on_an_ascii_terminal(run, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "ascii", write_through=True))
    user = "Åsa".encode().decode("ascii", "surrogateescape")  # as Python gets it in such a locale
    assert main(["explain", "--input", str(run / "out"), "--user", user, "--engine", "local"]) == 0
    assert rb"Zo\xeb" in printed.getvalue()


def test_a_write_that_fails_is_one_line_and_keeps_the_old_output(cli, run, tmp_path, monkeypatch):
    job = ("detect", "--model-dir", run / "out/model", "--input", run / "today.parquet", "--output", tmp_path / "out")
    cli(*job)
    before, write = snapshot(tmp_path), Path.write_bytes
    for failing in ("part-", "summary.json", "_switchingflow", "partial", "arrived"):

        def full(path, content, failing=failing):
            if path.name.startswith(failing):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return write(path, content)

        monkeypatch.setattr(Path, "write_bytes", full)
        said = cli(*job, "--overwrite", status=2).splitlines()[-1]
        assert "No space left" in said and failing in said and snapshot(tmp_path) == before


def test_only_a_stores_errors_from_java_lose_their_traceback():
    full = "Job aborted\n\tat x\nCaused by: java.io.IOException: No space left on device\n\tat y"
    assert one_line(RuntimeError(full)) == "cannot read or write: IOException: No space left on device"
    assert not one_line(RuntimeError("java.lang.NullPointerException: x"))
    assert not one_line(RuntimeError("Python worker exited unexpectedly\nCaused by: java.io.EOFException: x"))


@pytest.mark.parametrize("name", ["history/*.parquet", "history/_checksums", "parameters.parquet"])
def test_a_changed_byte_makes_a_model_damaged(cli, run, tmp_path, name):
    shutil.copytree(run / "out/model", tmp_path / "model")
    content = bytearray((file := next((tmp_path / "model").glob(name))).read_bytes())
    content[len(content) // 3] ^= 0x10
    file.write_bytes(content)
    paths = ("--model-dir", tmp_path / "model", "--input", run / "today.parquet", "--output", tmp_path / "out")
    assert "is damaged" in cli("detect", *paths, status=2)


def test_verdicts_find_the_runs_input_from_any_folder_or_calibrate_stops(cli, run, tmp_path, monkeypatch):
    shutil.copytree(run / "out", tmp_path / "out")
    pd.read_parquet(run / "today.parquet").head(40).assign(label=True).to_csv(tmp_path / "verdicts.csv", index=False)
    written(logs.genre_log(5), tmp_path / "today.parquet")  # of the same name, and not the run's
    monkeypatch.chdir(tmp_path)
    job = ("calibrate", "--model-dir", "out/model", "--verdicts", "verdicts.csv")
    said = cli(*job)
    assert "match no event" not in said and "--input" not in said

    summary = logs.summary_in(tmp_path / "out")
    del summary["settings"]["input_path"]  # as earlier releases wrote it
    (tmp_path / "out/summary.json").write_text(json.dumps(summary))
    assert "has 200 events, and the input of the run had 1,200" in cli(*job, status=2)
    (tmp_path / "today.parquet").unlink()
    assert "cannot read the input of the run" in cli(*job, status=2)


def test_a_table_over_its_limit_is_refused_before_the_first_sweep(cli, tmp_path, monkeypatch):
    log = logs.genre_log(n_users=400, length=30, per_genre=40)
    steps = pd.DataFrame({"user": log.user, "to": log.action, "from": log.groupby("user").action.shift()}).dropna()
    n_rows = (steps.groupby(["from", "to"]).size() >= 2).sum() + 1
    job = ("fit", "--input", written(log, tmp_path / "log.parquet"), "--sweeps", 2, "--no-refine")
    monkeypatch.setattr(limits, "MAX_MODEL_BYTES", 4 * n_rows * 32 - 1)  # the held-out fit's would be within it
    with monkeypatch.context() as patch:
        patch.setattr(gibbs, "sweep", None)
        assert "lower --environments" in cli(*job, "--model-dir", tmp_path / "a", "--environments", 32, status=2)
    assert "room for 8 environments" in cli(*job, "--model-dir", tmp_path / "b")
