import errno
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from switchingflow import UserError
from switchingflow.io.files.locations import LocalLocation
from switchingflow.store import leases, locks, publishing


class Store(LocalLocation):
    """A folder that is treated as a remote one, and so is locked by a lease."""

    is_local = False
    failures = 0

    def write(self, content):
        if self.parent.name.endswith(".lease") and Store.failures:
            Store.failures -= 1
            raise OSError("the store is slow")
        super().write(content)


@pytest.fixture(autouse=True)
def quick_heartbeat(monkeypatch):
    monkeypatch.setattr(leases, "HEARTBEAT_SECONDS", 0.02)


@pytest.fixture(params=["disk", "store", "no flock"])
def kind(request, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    if request.param == "no flock":
        monkeypatch.setattr(locks.fcntl, "flock", refuse)
    return Store if request.param == "store" else LocalLocation


def test_one_writer_at_a_time_and_a_crashed_swap_is_undone(tmp_path, kind):
    target = kind(tmp_path / "out")
    with publishing.publishing(target, False, []) as space:
        (space.staging / "a").write(b"first")
        with pytest.raises(UserError, match="another run"), publishing.publishing(target, True, []):
            pass
        assert not target.exists()
    (tmp_path / "out").rename(tmp_path / ".out.replaced")
    with pytest.raises(ZeroDivisionError), publishing.publishing(target, True, []) as space:
        (space.staging / "a").write(b"second %d" % (1 // 0))
    assert (tmp_path / "out/a").read_bytes() == b"first" and [path.name for path in tmp_path.iterdir()] == ["out"]


def test_of_writers_that_start_in_the_same_moment_one_holds_the_lease_at_a_time(tmp_path):
    start, holders = threading.Barrier(6), []

    def write(_):
        start.wait()
        try:
            with locks.locked(Store(tmp_path / "out")):
                holders.append(1)
                time.sleep(0.01)
                n_holders = len(holders)
                holders.pop()
                return n_holders
        except leases.Busy:
            return 0

    with ThreadPoolExecutor(6) as pool:
        assert all(max(pool.map(write, range(6))) == 1 for _ in range(10))


@pytest.mark.parametrize("left", [".out.lease/dead", ".out.lock"])  # the second as earlier releases held it
def test_the_lease_of_a_dead_run_is_taken_over_once_it_lapses(tmp_path, monkeypatch, left):
    monkeypatch.setattr(leases, "LEASE_SECONDS", 0.3)
    Store(tmp_path / left).write(b"")
    written = os.path.getmtime(tmp_path / left)
    with locks.locked(Store(tmp_path / "out")):
        assert time.time() - written > 0.3
    assert not list(tmp_path.iterdir())


def test_the_heartbeat_goes_on_after_it_has_failed(tmp_path):
    with locks.locked(Store(tmp_path / "out")):
        Store.failures, deadline = 3, time.monotonic() + 60
        while Store.failures and time.monotonic() < deadline:
            time.sleep(0.01)
        left, Store.failures = Store.failures, 0
    assert left == 0 and not list(tmp_path.iterdir())


def test_a_writer_that_lost_its_lock_commits_nothing_and_leaves_the_next_ones_work(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(leases, "HEARTBEAT_SECONDS", 60)
    stalled = publishing.publishing(kind(tmp_path / "out"), False, [])
    late = stalled.__enter__()
    (tmp_path / ".out.lock").unlink(missing_ok=True)
    shutil.rmtree(tmp_path / ".out.lease", ignore_errors=True)
    with publishing.publishing(kind(tmp_path / "out"), False, []) as space:
        (space.staging / "a").write(b"the holder's")
        (late.staging / "b").write(b"the stalled one's")
        with pytest.raises(leases.Busy):
            stalled.__exit__(None, None, None)
        assert not (tmp_path / "out").exists()
    assert sorted(os.listdir(tmp_path / "out")) == ["_switchingflow", "a"] and os.listdir(tmp_path) == ["out"]
