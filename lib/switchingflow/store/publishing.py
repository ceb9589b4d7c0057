"""Outputs appear whole or not at all: they are written beside their place and renamed into it, under a lock."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.store.leases import Check
from switchingflow.store.locks import locked
from switchingflow.store.swapping import MARKER, SUMMARY, recover, swap_in


@dataclass(frozen=True)
class Workspace:
    staging: Location  # becomes the output
    checkpoints: Location  # kept if the job fails
    check_lock: Check

    def commit(self, staged: Location, target: Location) -> None:
        self.check_lock()
        swap_in(staged, target, check=self.check_lock)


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
    own = {MARKER, *(target / MARKER).read().decode().splitlines()}
    if foreign := [name for name in names - own if (target / name).exists()]:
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
        # Each run stages under a name of its own, so one that lost its lock cannot write into the next one's output.
        space = Workspace(folder / f"staging-{uuid.uuid4().hex[:12]}", folder / "checkpoints", check_lock)
        recover(target)
        try:
            for each in folder.children():
                if each.name != space.checkpoints.name:
                    each.delete()
            space.staging.make_folder()
            yield space
            check_lock()
            if not keep_checkpoints:
                space.checkpoints.delete()
        finally:
            with contextlib.suppress(Exception):  # the next run clears up, and the job's own error says more
                space.staging.delete()
                folder.delete_if_empty()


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


@contextlib.contextmanager
def publishing_partition(
    output: Location, name: str, overwrite: bool, inputs: Sequence[Location], usual: Collection[str]
) -> Iterator[Workspace]:
    """The same for the partition KEY=VALUE of an output, with all its tables at once. No other partition is touched.

    Each folder in `staging` becomes OUTPUT/FOLDER/NAME, and the loose files go to OUTPUT/summary/NAME. Of the `usual`
    tables, one that this run does not write loses its earlier partition.
    """
    target = output / "summary" / name
    if (output / SUMMARY).exists():
        raise UserError(f"{output} holds an unpartitioned output; choose another folder for --partition")

    def check(tables: Collection[str]) -> None:
        for place in (output / table / name for table in tables):
            recover(place)  # earlier releases swapped each table by itself
            check_replaceable(place, overwrite, inputs)

    with workspace(output / name) as space:
        check(["summary", *usual])
        yield space
        entries = space.staging.entries()
        tables = {each.location.name: each.location for each in entries if each.is_folder}
        check(tables.keys() - set(usual))
        for each in (each.location for each in entries if not each.is_folder):
            each.move_to(space.staging / "summary" / each.name)
        for folder in (*tables.values(), space.staging / "summary"):
            mark(folder)
        space.check_lock()
        swap_in(space.staging / "summary", target, dict.fromkeys(usual) | tables, space.check_lock)


def check_own_file(target: Location, signature: bytes) -> None:
    if target.exists() and signature not in target.head(500):
        raise UserError(
            f"{target} exists and switchingflow did not write it, so it is never replaced; choose another path"
        )


def replace_file(target: Location, content: bytes, signature: bytes) -> None:
    """Only one that has the `signature` near its start."""
    check_own_file(target, signature)
    if target.is_object_store:
        return target.write(content)
    partial = target.parent / f".{target.name}.partial"
    try:
        partial.write(content)
        if target.is_local:
            return os.replace(str(partial), str(target))
        target.delete()
        partial.move_to(target)
    finally:
        partial.delete()
