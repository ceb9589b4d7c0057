"""Delta tables written by delta-rs. Iceberg's connector needs a session of its own, in test_catalogs.py."""

import json
import struct
import sys
import zlib

import pytest
from deltalake import DeltaTable, write_deltalake

from reading import LOG, ORDERED, in_order, local_only, pairs, read
from switchingflow import UserError


@pytest.fixture
def table(tmp_path):
    folder, rows = tmp_path / "my table", LOG.assign(part=["a b", "c:d", None, "e+f%", "a b"])
    write_deltalake(folder, rows.assign(user="overwritten"), partition_by="part")
    write_deltalake(folder, rows[:4], mode="overwrite")
    write_deltalake(folder, rows[1:3].assign(user="deleted"), mode="append")
    write_deltalake(folder, rows[4:].assign(added=1), mode="append", schema_mode="merge")
    DeltaTable(folder).delete("user = 'deleted'")
    return folder


def test_only_the_current_snapshot_is_read(engine, table):
    events = read(engine, table)
    assert in_order(events) == ORDERED and events.columns == ["user", "time", "action", "part", "added"]
    parts = pairs(events, "action", "part")
    assert parts == {"é": "a b", "b": "c:d", "c": None, "d": "e+f%", "a": "a b"}
    DeltaTable(table).delete()
    assert read(engine, table).n_accepted == 0


@local_only
def test_its_files_are_never_read_as_plain_parquet(engine, table, monkeypatch):
    for path, message in (
        (next(table.glob("part=a*")), "part of the Delta table"),
        (table / "*/*.parquet", "part of the Delta table"),
        (table.parent, "by itself"),
    ):
        with pytest.raises(UserError, match=message):
            read(engine, path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(UserError, match=r"switchingflow\[delta\]"):
        read(engine, table)


@local_only
def test_deletion_vectors_are_refused_once_a_file_has_one(engine, tmp_path):
    write_deltalake(tmp_path, LOG, configuration={"delta.enableDeletionVectors": "true"})
    assert in_order(read(engine, tmp_path)) == ORDERED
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
        read(engine, tmp_path)


def test_iceberg_is_refused_without_its_connector(engine, tmp_path):
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata/00001-a.metadata.json").write_text("{}")
    LOG.to_parquet(tmp_path / "data.parquet")
    with pytest.raises(UserError, match=r"Iceberg.*no connector" if engine else "Iceberg"):
        read(engine, tmp_path)


@local_only
def test_a_link_into_a_table_is_refused(engine, table, tmp_path_factory):
    links, partition = tmp_path_factory.mktemp("links"), next(table.glob("part=a*"))
    (links / "folder").symlink_to(partition)
    (links / "files").mkdir()
    (links / "files/a.parquet").symlink_to(next(partition.glob("*.parquet")))
    for path in (links / "folder", links / "files", links):
        with pytest.raises(UserError, match="part of the Delta table"):
            read(engine, path)


def test_a_data_file_with_a_hidden_name_is_read_or_refused(spark, tmp_path):
    write_deltalake(tmp_path, LOG)
    [file], log = tmp_path.glob("*.parquet"), tmp_path / f"_delta_log/{0:020}.json"
    log.write_text(log.read_text().replace(file.name, file.rename(tmp_path / "_data.parquet").name))
    assert in_order(read(None, tmp_path)) == ORDERED
    with pytest.raises(UserError, match=r"_data\.parquet.*--engine local"):
        read(spark, tmp_path)


def test_partitions_that_meet_no_condition_are_not_opened(table):
    for file in table.glob("part=a*/*.parquet"):
        file.write_text("damaged")
    assert in_order(read(None, table, ["input_where"], input_where="part = 'c:d'")) == [("7", "b")]
