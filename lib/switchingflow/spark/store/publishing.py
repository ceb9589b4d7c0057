"""Outputs appear whole or not at all: they are written beside their place and renamed into it, under a lock."""

from __future__ import annotations

import contextlib
import fcntl
import os
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from switchingflow.errors import UserError
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.store.swapping import MARKER, recover, swap_in

HEARTBEAT_SECONDS, LEASE_SECONDS = 20, 120


@dataclass(frozen=True)
class Workspace:
    staging: HadoopLocation  # becomes the output
    scratch: HadoopLocation  # dropped when the job ends
    checkpoints: HadoopLocation  # kept if the job fails


def check_replaceable(target: HadoopLocation, overwrite: bool, inputs: Sequence[HadoopLocation]) -> None:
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


def mark(folder: HadoopLocation, *later: str) -> None:
    """Lists what was written, and what later commands may add, so that nothing else is ever deleted."""
    names = sorted({child.name for child in folder.children()} | set(later))
    (folder / MARKER).write("\n".join(names).encode())


@contextlib.contextmanager
def workspace(target: HadoopLocation, keep_checkpoints: bool = False) -> Iterator[Workspace]:
    """The hidden work folder of an output, for one job at a time."""
    folder = target.parent / f".{target.name}.work"
    space = Workspace(folder / "staging", folder / "scratch", folder / "checkpoints")
    target.parent.make_folder()
    lock = target.parent / f".{target.name}.lock"
    busy = UserError(f"another run is writing {target}; wait for it or choose another output")
    with (_file_lock if target.is_local else _lease)(lock, busy):
        recover(target)
        try:
            for leftover in (space.staging, space.scratch):
                leftover.delete()
            space.staging.make_folder()
            yield space
            if not keep_checkpoints:
                space.checkpoints.delete()
        finally:
            for part in (space.staging, space.scratch) if space.checkpoints.exists() else (folder,):
                part.delete()


@contextlib.contextmanager
def publishing(
    target: HadoopLocation, overwrite: bool, inputs: Sequence[HadoopLocation], *later: str
) -> Iterator[Workspace]:
    """What the block writes to `staging` becomes `target` if the block succeeds."""
    if target.is_local and os.path.islink(str(target)):
        target = HadoopLocation(target.spark, "file:" + os.path.realpath(str(target)))
    with workspace(target) as space:
        check_replaceable(target, overwrite, inputs)
        yield space
        check_replaceable(target, overwrite, inputs)
        mark(space.staging, *later)
        swap_in(space.staging, target)


@contextlib.contextmanager
def _file_lock(lock: HadoopLocation, busy: UserError) -> Iterator[None]:
    """The kernel frees this lock when its holder dies."""
    path = str(lock)
    try:
        descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
    except OSError as error:
        raise UserError(f"cannot write in {lock.parent}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.stat(path).st_ino != os.fstat(descriptor).st_ino:
                raise busy
        except (BlockingIOError, FileNotFoundError):
            raise busy from None
        try:
            yield
        finally:
            os.unlink(path)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _lease(lock: HadoopLocation, busy: UserError) -> Iterator[None]:
    """Elsewhere a lock is a file that its holder keeps touching."""
    if lock.exists() and time.time() - lock.modified() > LEASE_SECONDS:
        lock.delete()
    if not lock.create_new():
        raise UserError(f"{busy} (the lock of a run that died lapses after {LEASE_SECONDS} s)")
    done = threading.Event()

    def keep_alive() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            lock.write(b"")

    heartbeat = threading.Thread(target=keep_alive, daemon=True)
    heartbeat.start()
    try:
        yield
    finally:
        done.set()
        heartbeat.join()
        lock.delete()
