import stat
import tempfile
from pathlib import Path

from switchingflow.engines.spark.runtime import session


def test_only_the_owner_can_reach_the_sockets(spark):
    assert stat.S_IMODE(Path(spark.conf.get(f"{session.SOCKETS}.dir")).stat().st_mode) == 0o700


def test_a_temporary_folder_too_deep_for_a_socket_leaves_tcp(tmp_path, monkeypatch):
    (deep := tmp_path / ("d" * 100)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(deep))
    assert session._socket_settings() == {}
