"""One writer at a time. A lock gives its holder a check to make before each step that commits or deletes."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.store.leases import Busy, Check, leased

try:
    import fcntl
except ImportError:  # on Windows
    fcntl = None  # type: ignore[assignment]


class _NoFlock(Exception):
    """Some mounts have none: NFS without its lock daemon, Lustre by default, and many through FUSE."""


@contextlib.contextmanager
def locked(target: Location) -> Iterator[Check]:
    busy = f"another run is writing {target}; wait for it or choose another output"
    with contextlib.ExitStack() as stack:
        check = None
        if target.is_local and fcntl:
            with contextlib.suppress(_NoFlock):
                check = stack.enter_context(_file_lock(target.parent / f".{target.name}.lock", busy))
        yield check or stack.enter_context(leased(target, busy))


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
        except OSError:
            with contextlib.suppress(OSError):
                os.unlink(path)
            raise _NoFlock from None
        try:
            yield check
        finally:
            with contextlib.suppress(Busy):
                check()
                os.unlink(path)
    finally:
        os.close(descriptor)
