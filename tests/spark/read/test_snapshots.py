"""Delta tables written by delta-rs. Iceberg's connector needs a session of its own, in test_catalogs.py."""

import pytest
from deltalake import DeltaTable, write_deltalake

from reading import LOG, ORDERED, in_order, pairs, read
from switchingflow import UserError


def test_only_the_current_snapshot_is_read(engine, delta_table):
    events = read(delta_table, spark=engine)
    assert in_order(events) == ORDERED and events.columns == ["user", "time", "action", "part", "added"]
    parts = pairs(events, "action", "part")
    assert parts == {"réservé": "a b", "b": "c:d", "c": None, "d": "e+f%", "a": "a b"}
    DeltaTable(delta_table).delete()
    assert read(delta_table, spark=engine).n_accepted == 0


def test_iceberg_is_refused_without_its_connector(engine, tmp_path):
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata/00001-a.metadata.json").write_text("{}")
    LOG.to_parquet(tmp_path / "data.parquet")
    with pytest.raises(UserError, match=r"Iceberg.*no connector" if engine else "Iceberg"):
        read(tmp_path, spark=engine)


def test_a_data_file_with_a_hidden_name_is_read_or_refused(spark, tmp_path):
    write_deltalake(tmp_path, LOG)
    [file], log = tmp_path.glob("*.parquet"), tmp_path / f"_delta_log/{0:020}.json"
    log.write_text(log.read_text().replace(file.name, file.rename(tmp_path / "_data.parquet").name))
    assert in_order(read(tmp_path)) == ORDERED
    with pytest.raises(UserError, match=r"_data\.parquet.*--engine local"):
        read(tmp_path, spark=spark)
