import time

import pytest

from switchingflow import UserError
from switchingflow.io.files.locations import LocalLocation
from switchingflow.store import locks, publishing


class Store(LocalLocation):
    """A folder that is treated as a remote one, and so is locked by a lease."""

    is_local = False
    failures = 0

    def write(self, content):
        if self.name.endswith(".lock") and Store.failures:
            Store.failures -= 1
            raise OSError("the store is slow")
        super().write(content)


@pytest.mark.parametrize("kind", [LocalLocation, Store])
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


def test_the_heartbeat_goes_on_after_it_has_failed(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.01)
    with locks.locked(Store(tmp_path / "out")):
        Store.failures, deadline = 3, time.monotonic() + 60
        while Store.failures and time.monotonic() < deadline:
            time.sleep(0.01)
        left, Store.failures = Store.failures, 0
    assert left == 0 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [LocalLocation, Store])
def test_a_writer_that_lost_its_lock_commits_and_deletes_nothing(tmp_path, kind):
    with pytest.raises(locks.Busy), publishing.publishing(kind(tmp_path / "out"), False, []) as space:
        (tmp_path / ".out.lock").rename(tmp_path / "lapsed")
        (tmp_path / ".out.lock").write_text("another's")
        (space.staging / "a").write(b"another's work")
    assert not (tmp_path / "out").exists()
    assert (tmp_path / ".out.lock").read_text() == "another's" and (tmp_path / ".out.work/staging/a").exists()
