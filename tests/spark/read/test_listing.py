"""Every file with content is read, or named in a message."""

import pytest

from reading import LOG, ORDERED, in_order, pairs, read, remote, warned
from switchingflow import UserError


def write(rows, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    getattr(rows, f"to_{path.suffix[1:]}")(path, index=False)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_files_beside_partitions_and_with_odd_names_are_read(engine, tmp_path, kind):
    for i, name in enumerate(["_first", "day=1/12:00", "day=2/hour=3/b", "old/day=4/c", "top"]):
        write(LOG[i : i + 1], tmp_path / f"{name}.{kind}")
    write(LOG, tmp_path / f"_temporary/0/part.{kind}")
    (tmp_path / "_manifest.json").write_text("{}")
    (tmp_path / "_SUCCESS").write_text("done")
    events = read(engine, tmp_path)
    assert in_order(events) == ORDERED
    assert pairs(events, "action", "day") == {"é": None, "b": 1, "c": 2, "d": 4, "a": None}
    assert warned(events, "_temporary/", "_manifest.json") and not warned(events, "_SUCCESS")


def test_a_file_that_is_named_is_read_whatever_its_name(engine, tmp_path, monkeypatch):
    for name in (".hidden.csv", "_export.parquet", "at 12:30.csv"):
        write(LOG, tmp_path / name)
    assert in_order(read(engine, tmp_path / ".hidden.csv")) == ORDERED
    assert in_order(read(engine, tmp_path / "at*.csv")) == ORDERED
    assert in_order(read(engine, remote(engine, tmp_path / "_export.parquet"))) == ORDERED
    with pytest.raises(UserError, match=r"at 12:31\.csv does not exist"):
        read(engine, "at 12:31.csv")


def test_content_never_counts_as_empty(engine, tmp_path):
    write(LOG, tmp_path / "hidden/.log.csv")
    (tmp_path / "notes.csv").write_text("# nothing but\n# comments\n")
    (tmp_path / "page.xml").write_text('<?xml version="1.0"?><html><p>hello</p></html>')
    for name, message in (("hidden", r"\.log\.csv"), ("notes.csv", "no header"), ("page.xml", "no XES")):
        with pytest.raises(UserError, match=message):
            read(engine, tmp_path / name)


def test_a_file_that_lacks_a_column_is_named(engine, tmp_path):
    write(LOG, tmp_path / "a.csv")
    write(LOG[["time", "action"]], tmp_path / "_index.csv")
    events = read(engine, tmp_path)
    assert events.n_accepted == 5 and warned(events, "_index.csv")
    (tmp_path / "_index.csv").rename(tmp_path / "b.csv")
    with pytest.raises(UserError, match=r"b\.csv has no column 'user'"):
        read(engine, tmp_path)
