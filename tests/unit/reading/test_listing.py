"""Every file with content is read, or named in a message."""

import pytest

from reading import LOG, read, warned, write
from switchingflow import UserError


def test_content_never_counts_as_empty(tmp_path):
    write(LOG, tmp_path / "hidden/.log.csv")
    (tmp_path / "notes.csv").write_text("# nothing but\n# comments\n")
    (tmp_path / "page.xml").write_text('<?xml version="1.0"?><html><p>hello</p></html>')
    for name, message in (("hidden", r"\.log\.csv"), ("notes.csv", "no header"), ("page.xml", "no XES")):
        with pytest.raises(UserError, match=message):
            read(tmp_path / name)


def test_a_file_that_lacks_a_column_is_named(tmp_path):
    write(LOG, tmp_path / "a.csv")
    write(LOG[["time", "action"]], tmp_path / "_index.csv")
    events = read(tmp_path)
    assert events.n_accepted == 5 and warned(events, "_index.csv")
    (tmp_path / "_index.csv").rename(tmp_path / "b.csv")
    with pytest.raises(UserError, match=r"b\.csv has no column 'user'"):
        read(tmp_path)


def test_a_transactional_hive_table_is_refused(tmp_path):
    for folder in ("base_0000002_v0000010", "delta_0000001_0000001_0000"):
        write(LOG, tmp_path / f"day=1/{folder}/bucket_00000.orc")
    for path in (tmp_path, tmp_path / "day=1/base_0000002_v0000010", tmp_path / "*/*/*.orc"):
        with pytest.raises(UserError, match="transactional Hive table"):
            read(path)


@pytest.mark.parametrize("name", ["part.csv", "part.json"])
def test_a_folder_does_not_stand_for_a_column_that_the_files_have(tmp_path, name):
    for arrival in (1, 2):
        (tmp_path / f"day={arrival}").mkdir()
        rows, path = LOG.assign(day=[1, 1, 1, 1, 2]), tmp_path / f"day={arrival}" / name
        rows.to_csv(path, index=False) if name.endswith("csv") else rows.to_json(path, orient="records", lines=True)
    assert read(tmp_path, ["input_where"], input_where="day = 1").n_accepted == 8
