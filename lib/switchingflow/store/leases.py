"""A lock for stores that have none, such as HDFS and S3.

Whoever wants it writes a file of their own into the lease's folder, and then lists that folder. Of two who do so at
once, at least one sees the other and steps back, so no atomic create is needed. The holder keeps writing its file
again, and a file that has not been written for LEASE_SECONDS, by the store's own clock, is a dead run's.
"""

from __future__ import annotations

import contextlib
import random
import threading
import time
import uuid
from collections.abc import Callable, Iterator

from switchingflow.errors import UserError, first_cause
from switchingflow.io.files.locations import Location
from switchingflow.progress import log

HEARTBEAT_SECONDS = 10.0
LEASE_SECONDS = 120.0  # many heartbeats, so that some may fail
Check = Callable[[], None]


class Busy(UserError):
    """Another run holds the lock."""


class _Claim:
    """One attempt to take the lease."""

    def __init__(self, folder: Location) -> None:
        self.folder, self.file = folder, folder / uuid.uuid4().hex
        self._written, self._one_at_a_time = time.time(), threading.Lock()

    def write_first(self) -> None:
        """One who leaves removes the empty folder, and may do so just as this makes it."""
        for _ in range(10):
            with contextlib.suppress(FileNotFoundError, UserError):
                return self.file.write(b"")
        self.file.write(b"")

    def rivals(self, *also: Location) -> dict[str, float]:
        """When each other living claim was last written. Dead ones are deleted."""
        now, living = self.file.modified(), {}
        for other in (each for each in (*self.folder.children(), *also) if each.name != self.file.name):
            with contextlib.suppress(FileNotFoundError):
                if now - (written := other.modified()) > LEASE_SECONDS:
                    other.delete()
                else:
                    living[other.name] = written
        return living

    def check(self) -> None:
        """Also renews the claim, when that is due."""
        with self._one_at_a_time:
            began = time.time()
            is_held = self.file.exists()
            if is_held and began - self._written >= HEARTBEAT_SECONDS:
                self.file.write(b"")
                # After a long stall, another run may have taken over between the look and the write.
                if time.time() - self._written > LEASE_SECONDS / 2 and self.rivals():
                    self.file.delete()
                    is_held = False
                self._written = began
            if not is_held:
                raise Busy(f"this run lost its lock {self.folder} to another and changed nothing since; run it again")

    def keep_alive(self, done: threading.Event) -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            try:
                self.check()
            except Busy:
                return
            except Exception as error:
                log.warning("could not renew the lock %s, and will try again: %s", self.folder, first_cause(error))

    def withdraw(self) -> None:
        self.file.delete()
        self.folder.delete_if_empty()


def _take(target: Location, busy: str) -> _Claim:
    """Waits until a holder either shows that it is alive, or its claim lapses."""
    # Earlier releases hold their lease as this one file.
    older = [] if target.is_local else [target.parent / f".{target.name}.lock"]
    first_seen: dict[str, float] = {}
    while True:
        claim = _Claim(target.parent / f".{target.name}.lease")
        claim.write_first()
        if not (rivals := claim.rivals(*older)):
            return claim
        claim.withdraw()
        if any(written != first_seen.get(name, written) for name, written in rivals.items()):
            raise Busy(busy)
        if not first_seen:
            log.warning("%s is locked; waiting up to %g s to see whether that run is alive", target, LEASE_SECONDS)
        first_seen = rivals | first_seen
        time.sleep(random.uniform(0.1, 0.5) * HEARTBEAT_SECONDS)


@contextlib.contextmanager
def leased(target: Location, busy: str) -> Iterator[Check]:
    claim, done = _take(target, busy), threading.Event()
    heartbeat = threading.Thread(target=claim.keep_alive, args=[done], daemon=True)
    heartbeat.start()
    try:
        yield claim.check
    finally:
        done.set()
        heartbeat.join()
        with contextlib.suppress(Exception):  # it lapses by itself
            claim.withdraw()
