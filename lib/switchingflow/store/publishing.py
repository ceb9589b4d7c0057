"""Outputs appear whole or not at all: they are written beside their place and renamed into it, under a lock."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.store.locks import Check, locked
from switchingflow.store.swapping import MARKER, recover, swap_in


@dataclass(frozen=True)
class Workspace:
    staging: Location  # becomes the output
    checkpoints: Location  # kept if the job fails
    check_lock: Check

    def commit(self, staged: Location, target: Location) -> None:
        self.check_lock()
        swap_in(staged, target)


def check_replaceable(target: Location, overwrite: bool, inputs: Sequence[Location]) -> None:
    for source in inputs:
        if target.holds(source):
            raise UserError(f"{target} holds {source}, which this job reads; choose another output")
        if source.holds(target) and target.exists():
            raise UserError(f"{target} lies in {source} and would be read as part of it; choose another output")
    if not target.exists():
        return
    names = {child.name for child in target.children() if not child.name.startswith(".")}
    if target.is_folder() and not target.children():
        return
    if MARKER not in names:
        raise UserError(
            f"{target} exists and switchingflow did not write it, so it is never replaced; choose another path"
        )
    if not overwrite:
        raise UserError(f"{target} already exists; add --overwrite to replace it")
    foreign = names - {MARKER, *(target / MARKER).read().decode().splitlines()}
    if foreign:
        raise UserError(
            f"{target} also holds {', '.join(sorted(foreign))}, which switchingflow did not write; move that first"
        )


def mark(folder: Location, *later: str) -> None:
    """Lists what was written, and what later commands may add, so that nothing else is ever deleted."""
    names = sorted({child.name for child in folder.children()} | set(later))
    (folder / MARKER).write("\n".join(names).encode())


@contextlib.contextmanager
def workspace(target: Location, keep_checkpoints: bool = False) -> Iterator[Workspace]:
    """The hidden work folder of an output, for one job at a time."""
    folder = target.parent / f".{target.name}.work"
    target.parent.make_folder()
    with locked(target) as check_lock:
        space = Workspace(folder / "staging", folder / "checkpoints", check_lock)
        recover(target)
        try:
            space.staging.delete()
            space.staging.make_folder()
            yield space
            check_lock()
            if not keep_checkpoints:
                space.checkpoints.delete()
        finally:
            check_lock()  # otherwise the folder is another run's by now
            (space.staging if space.checkpoints.exists() else folder).delete()


@contextlib.contextmanager
def publishing(target: Location, overwrite: bool, inputs: Sequence[Location], *later: str) -> Iterator[Workspace]:
    """What the block writes to `staging` becomes `target` if the block succeeds."""
    if target.is_local and os.path.islink(str(target)):
        target = target.resolve("file:" + os.path.realpath(str(target)))
    with workspace(target) as space:
        check_replaceable(target, overwrite, inputs)
        yield space
        check_replaceable(target, overwrite, inputs)
        mark(space.staging, *later)
        space.commit(space.staging, target)


def check_own_file(target: Location, signature: bytes) -> None:
    if target.exists() and signature not in target.head(500):
        raise UserError(
            f"{target} exists and switchingflow did not write it, so it is never replaced; choose another path"
        )


def replace_file(target: Location, content: bytes, signature: bytes) -> None:
    """Only one that has the `signature` near its start."""
    check_own_file(target, signature)
    partial = target.parent / f".{target.name}.partial"
    partial.write(content)
    target.delete()
    partial.move_to(target)
