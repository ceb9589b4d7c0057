"""Delta tables written by delta-rs. Iceberg's connector needs a session of its own, in test_catalogs.py."""

import json
import struct
import sys
import zlib

import pytest
from deltalake import write_deltalake

from reading import LOG, ORDERED, in_order, read
from switchingflow import UserError


def test_its_files_are_never_read_as_plain_parquet(delta_table, monkeypatch):
    for path, message in (
        (next(delta_table.glob("part=a*")), "part of the Delta table"),
        (delta_table / "*/*.parquet", "part of the Delta table"),
        (delta_table.parent, "by itself"),
    ):
        with pytest.raises(UserError, match=message):
            read(path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(UserError, match=r"switchingflow\[delta\]"):
        read(delta_table)


def test_deletion_vectors_are_refused_once_a_file_has_one(tmp_path):
    write_deltalake(tmp_path, LOG, configuration={"delta.enableDeletionVectors": "true"})
    assert in_order(read(tmp_path)) == ORDERED
    # delta-rs writes none, so this commit is made as the protocol describes.
    log = tmp_path / "_delta_log"
    [added] = [line["add"] for line in map(json.loads, (log / f"{0:020}.json").open()) if "add" in line]
    bitmap = struct.pack("<IQIIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 3)  # a Roaring bitmap of row 3
    (tmp_path / "vector.bin").write_bytes(struct.pack(">BI", 1, 34) + bitmap + struct.pack(">I", zlib.crc32(bitmap)))
    place = (tmp_path / "vector.bin").as_uri()
    vector = {"storageType": "p", "pathOrInlineDv": place, "offset": 1, "sizeInBytes": 34, "cardinality": 1}
    actions = [{"remove": {"path": added["path"], "dataChange": True}}, {"add": added | {"deletionVector": vector}}]
    (log / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(UserError, match=r"deletion vectors.*connector"):
        read(tmp_path)


def test_a_link_into_a_table_is_refused(delta_table, tmp_path_factory):
    links, partition = tmp_path_factory.mktemp("links"), next(delta_table.glob("part=a*"))
    (links / "folder").symlink_to(partition)
    (links / "files").mkdir()
    (links / "files/a.parquet").symlink_to(next(partition.glob("*.parquet")))
    for path in (links / "folder", links / "files", links):
        with pytest.raises(UserError, match="part of the Delta table"):
            read(path)


def test_partitions_that_meet_no_condition_are_not_opened(delta_table):
    for file in delta_table.glob("part=a*/*.parquet"):
        file.write_text("damaged")
    assert in_order(read(delta_table, ["input_where"], input_where="part = 'c:d'")) == [("7", "b")]
