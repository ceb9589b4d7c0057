"""Every state in which a kill could leave a folder, on a disk and on a store that renames by copying."""

import contextlib
import os
import shutil
import threading
from pathlib import Path

import pytest

from switchingflow.io.files.locations import LocalLocation


def files_in(path):
    return [path] if path.is_file() else sorted(each for each in path.rglob("*") if each.is_file())


def state_of(root):
    """Folders count too, as None."""
    return {path: path.read_bytes() if path.is_file() else None for path in sorted(root.rglob("*"))}


def restore(root, state):
    shutil.rmtree(root)
    root.mkdir()
    for path, content in state.items():
        path.mkdir() if content is None else path.write_bytes(content)


def rename_by_copying(patch):
    def move_to(self, target):
        assert not target.exists()
        for file in files_in(self.path):
            LocalLocation(target.path / file.relative_to(self.path)).write(file.read_bytes())
        self.delete()

    patch.setattr(LocalLocation, "is_object_store", True)
    patch.setattr(LocalLocation, "move_to", move_to)


@contextlib.contextmanager
def before_each_step(act):
    """Calls act() before each change to the file system, and halfway through each write to a disk."""
    one_at_a_time, write_bytes = threading.RLock(), Path.write_bytes

    def stepped(function):
        def run(*arguments, **keywords):
            with one_at_a_time:
                act()
                return function(*arguments, **keywords)

        return run

    def write(path, content):
        if not LocalLocation.is_object_store:
            write_bytes(path, content[: len(content) // 2])
            act()
        return write_bytes(path, content)

    with pytest.MonkeyPatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir", "mkdir"):
            patch.setattr(os, name, stepped(getattr(os, name)))
        patch.setattr(Path, "write_bytes", stepped(write))
        yield


def states_during(root, action):
    """Each different state of `root`, from before the action to after it."""
    states = [state_of(root)]

    def note():
        if (state := state_of(root)) != states[-1]:
            states.append(state)

    with before_each_step(note):
        action()
    note()
    return states
