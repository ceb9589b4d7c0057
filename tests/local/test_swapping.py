"""Crashes at every step of a swap, on a store where a rename copies each file and then deletes the originals."""

import itertools
import shutil
from pathlib import Path

import pytest

from switchingflow import UserError
from switchingflow.io.files.locations import LocalLocation
from switchingflow.store.swapping import MARKER, recover, swap_in

OLD = {MARKER: "old", "flags/a": "old"}
NEW = {MARKER: "new", "flags/b": "new"}


class Crash(BaseException):
    """Nothing catches it, as nothing would a kill."""


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def files_in(path):
    return [path] if path.is_file() else sorted(each for each in path.rglob("*") if each.is_file())


def content(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in files_in(folder)}


@pytest.fixture
def crashing(monkeypatch):
    """Runs an action that may take so many steps, and says whether it crashed."""
    left = [0]

    def step():
        left[0] -= 1
        if left[0] < 0:
            raise Crash

    def delete(self):
        for file in files_in(Path(str(self))):
            step()
            file.unlink()
        shutil.rmtree(str(self), ignore_errors=True)

    def move_to(self, target):
        assert not target.exists()
        for file in files_in(Path(str(self))):
            step()
            copy = Path(str(target), file.relative_to(str(self)))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, copy)
        delete(self)

    def run(n_steps, action, *arguments):
        left[0] = n_steps
        with monkeypatch.context() as patch:
            patch.setattr(LocalLocation, "delete", delete)
            patch.setattr(LocalLocation, "move_to", move_to)
            try:
                action(*arguments)
            except Crash:
                return True
        return False

    return run


@pytest.mark.parametrize("before", [OLD, {}])
def test_no_crash_leaves_a_partial_output_or_loses_a_whole_one(tmp_path, crashing, before):
    outcomes = []
    for n_steps in itertools.count():
        folder = tmp_path / str(n_steps)
        fill(folder / "out", before)
        fill(folder / "staged", NEW)
        target = LocalLocation(str(folder / "out"))
        if not crashing(n_steps, swap_in, target.parent / "staged", target):
            break
        for allowed in itertools.count(1):  # recovery crashes too
            if not crashing(allowed, recover, target):
                break
        outcomes.append((content(folder / "out"), content(folder / "staged")))
        assert outcomes[-1] in ((before, NEW), (NEW, {})), n_steps
        assert not list(folder.glob(".*"))
    assert content(folder / "out") == NEW and (outcomes[0], outcomes[-1]) == ((before, NEW), (NEW, {}))


def test_without_a_journal_no_folder_is_deleted_on_trust(tmp_path):
    fill(tmp_path / ".out.replaced", OLD)
    fill(tmp_path / "out", NEW)
    with pytest.raises(UserError, match="either may be incomplete"):
        recover(LocalLocation(str(tmp_path / "out")))
    (tmp_path / "out" / MARKER).unlink()
    recover(LocalLocation(str(tmp_path / "out")))
    assert content(tmp_path) == {f"out/{name}": text for name, text in OLD.items()}


def test_half_of_a_jobs_output_does_not_reach_the_next_jobs_work_folder(tmp_path, crashing):
    fill(tmp_path / ".out.work/staging", NEW)
    target = LocalLocation(str(tmp_path / "out"))
    assert crashing(5, swap_in, target.parent / ".out.work" / "staging", target) and content(tmp_path / "out")
    shutil.rmtree(tmp_path / ".out.work")
    recover(target)
    assert not list(tmp_path.iterdir())
