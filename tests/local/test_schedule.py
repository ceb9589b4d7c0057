"""What a daily job and a weekly publish meet in a year: late rows, cut-off copies, repeats and old versions."""

import json
import shutil

import pytest

import logs
from listeners import HISTORY, LATER
from logs import QUICK, snapshot, summary_in, written
from switchingflow.cli import main
from switchingflow.commands import detect as detect_command
from switchingflow.io.files.locations import LocalLocation


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    source = written(logs.genre_log(400, 30), folder / "log.parquet")
    for name, seed in (("old", 0), ("new", 1)):
        for command in (["fit", "--input", source, *QUICK, "--seed", seed], ["calibrate"]):
            assert main([*map(str, command), "--model-dir", str(folder / name), "--engine", "local"]) == 0
    written(LATER, folder / "later.parquet")
    return folder


def id_of(folder):
    return json.loads((folder / "model.json").read_text())["facts"]["id"]


@pytest.fixture
def publish(cli, models, tmp_path):
    def run(name, day, *extra, status=0):
        candidate = tmp_path / "candidates" / day
        shutil.copytree(models / name, candidate, dirs_exist_ok=True)
        paths = ("--model-dir", candidate, "--registry", tmp_path / "models")
        return cli("publish", *paths, "--as-of", day, *extra, status=status)

    return run


@pytest.fixture
def model_used(cli, models, tmp_path):
    def run():
        paths = ("--registry", tmp_path / "models", "--input", models / "later.parquet", "--output", tmp_path / "out")
        printed = cli("detect", *paths, "--as-of", "2026-03-20", "--overwrite")
        return {id_of(models / name): name for name in ("old", "new")}[
            summary_in(tmp_path / "out")["model"]["id"]
        ], printed

    return run


def test_a_day_without_its_rows_warns_and_replaces_nothing(cli, models, tmp_path):
    def day(number, where, *extra, status=0):
        paths = ("--model-dir", models / "old", "--input", models / "later.parquet", "--output", tmp_path / "out")
        return cli("detect", *paths, "--partition", f"day={number}", "--input-where", where, *extra, status=status)

    assert not any("arrived" in day(number, f"time = {30 + number}") for number in (1, 2, 3))
    assert "has no events" in day(4, "time = 0")
    assert "only 5 events, and earlier partitions about 120" in day(5, "time = 35 and user < 'u0005'")
    before = snapshot(tmp_path / "out")
    assert "--allow-empty" in day(1, "time = 0", "--overwrite", status=2) and snapshot(tmp_path / "out") == before
    day(1, "time = 0", "--overwrite", "--allow-empty")
    assert summary_in(tmp_path / "out/summary/day=1")["events"] == 0


def test_a_partial_version_is_passed_over_and_can_be_published_again(publish, model_used, models, tmp_path):
    publish("old", "2026-03-02")
    shutil.copytree(models / "new", tmp_path / "models/as_of=2026-03-09")
    for name in ("parameters.parquet", "_switchingflow"):
        (tmp_path / "models/as_of=2026-03-09" / name).unlink()
    name, printed = model_used()
    assert name == "old" and "as_of=2026-03-09 is not whole" in printed
    publish("new", "2026-03-09")
    assert model_used()[0] == "new"


@pytest.mark.parametrize("can_roll_back", [True, False])
def test_a_refused_rename_leaves_that_weeks_version_in_use(publish, model_used, monkeypatch, can_roll_back):
    publish("old", "2026-03-02")
    publish("new", "2026-03-09")
    move = LocalLocation.move_to

    def refusing(self, target):
        if target.name.startswith("as_of=") and not (can_roll_back and self.name.endswith(".replaced")):
            raise OSError("refused")
        move(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(LocalLocation, "move_to", refusing)
        assert "what was there is kept" in publish("old", "2026-03-09", "--overwrite", status=2)
    assert model_used()[0] == "new"


def test_a_running_detect_finishes_though_its_version_is_replaced(publish, model_used, monkeypatch):
    publish("old", "2026-03-09")
    write, waiting = detect_command.write_results, [lambda: publish("new", "2026-03-09", "--overwrite")]

    def interrupted(*arguments):
        while waiting:
            waiting.pop()()
        return write(*arguments)

    monkeypatch.setattr(detect_command, "write_results", interrupted)
    assert model_used()[0] == "new"


def test_tasks_can_be_repeated_and_old_versions_go_only_on_request(cli, publish, models, tmp_path):
    for day in ("2026-03-02", "2026-03-09", "2026-03-16"):
        publish("old", day)
    assert "has been published" in cli("calibrate", "--model-dir", tmp_path / "candidates/2026-03-16")
    shutil.copytree(models / "old", tmp_path / "candidates/2026-02-23")
    written(HISTORY, tmp_path / "candidates/2026-02-16/mine.parquet")
    assert len(list((tmp_path / "models").iterdir())) == 3
    publish("old", "2026-03-23", "--keep", 2)
    assert sorted(path.name for path in (tmp_path / "models").iterdir()) == ["as_of=2026-03-16", "as_of=2026-03-23"]
    assert [path.name for path in (tmp_path / "candidates").glob("2*")] == ["2026-02-16"]


def test_publish_of_a_folder_that_is_not_there_succeeds_only_as_a_repeat(cli, publish, tmp_path):
    publish("old", "2026-03-02")
    job = ("publish", "--registry", tmp_path / "models", "--as-of", "2026-03-02", "--overwrite", "--model-dir")
    assert "does not exist" in cli(*job, tmp_path / "typo", status=2)
    assert "published" in cli(*job, tmp_path / "candidates/2026-03-02")


@pytest.mark.parametrize("name", ["parameters.parquet", "calibration/nulls.parquet", "history/*.parquet"])
def test_a_version_with_other_bytes_is_passed_over_and_is_not_one_of_those_kept(publish, model_used, tmp_path, name):
    publish("old", "2026-03-02")
    publish("new", "2026-03-09")
    content = (file := next((tmp_path / "models/as_of=2026-03-09").glob(name))).read_bytes()
    file.write_bytes(content[:-9] + b"." * 9 if "history" in name else content[:100])
    used, printed = model_used()
    assert used == "old" and "as_of=2026-03-09 is not whole" in printed
    assert "deleted" not in publish("new", "2026-03-30", "--keep", 2)
    publish("new", "2026-03-09")
    assert model_used()[0] == "new"
