"""One writer at a time. A lock gives its holder a check to make before each step that commits or deletes."""

from __future__ import annotations

import contextlib
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.progress import log

try:
    import fcntl
except ImportError:  # on Windows, which then takes a lease
    fcntl = None  # type: ignore[assignment]

HEARTBEAT_SECONDS = 20.0
LEASE_SECONDS = 120.0  # several heartbeats, so that a few may fail
Check = Callable[[], None]


class Busy(UserError):
    """Another run holds the lock."""


def locked(target: Location) -> contextlib.AbstractContextManager[Check]:
    lock = target.parent / f".{target.name}.lock"
    busy = f"another run is writing {target}; wait for it or choose another output"
    return (_file_lock if target.is_local and fcntl else _lease)(lock, busy)


@contextlib.contextmanager
def _file_lock(lock: Location, busy: str) -> Iterator[Check]:
    """The kernel frees this lock when its holder dies."""
    path = str(lock)
    try:
        descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
    except OSError as error:
        raise UserError(f"cannot write in {lock.parent}: {error.strerror}") from None

    def check() -> None:
        if not os.path.exists(path) or os.stat(path).st_ino != os.fstat(descriptor).st_ino:
            raise Busy(busy)

    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            check()
        except (BlockingIOError, FileNotFoundError):
            raise Busy(busy) from None
        try:
            yield check
        finally:
            with contextlib.suppress(Busy):
                check()
                os.unlink(path)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _lease(lock: Location, busy: str) -> Iterator[Check]:
    """Elsewhere a lock is a file that holds its owner's token, which the owner keeps writing again."""
    if lock.exists() and time.time() - lock.modified() > LEASE_SECONDS:
        lock.delete()
    if not lock.create_new():
        raise Busy(f"{busy} (the lock of a run that died lapses after {LEASE_SECONDS:g} s)")
    token, done, one_at_a_time = uuid.uuid4().hex.encode(), threading.Event(), threading.Lock()
    lock.write(token)
    renewed = time.monotonic()

    def renew() -> None:
        nonlocal renewed
        with one_at_a_time:
            owner = lock.read() if lock.exists() else b""
            # A write that failed halfway leaves no token, and nobody else may have come before the lease was up.
            if owner != token and (owner or time.monotonic() - renewed > LEASE_SECONDS):
                raise Busy(f"this run lost its lock {lock} to another, and has changed nothing since; run it again")
            lock.write(token)
            renewed = time.monotonic()

    def keep_alive() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            try:
                renew()
            except Busy:
                return
            except Exception as error:
                log.warning("could not renew the lock %s, and will try again: %s", lock, error)

    heartbeat = threading.Thread(target=keep_alive, daemon=True)
    heartbeat.start()
    try:
        yield renew
    finally:
        done.set()
        heartbeat.join()
        with contextlib.suppress(Busy):
            renew()
            lock.delete()
