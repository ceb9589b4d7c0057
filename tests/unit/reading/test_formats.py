import json

import openpyxl
import pytest

from reading import LOG, in_order, read, warned
from switchingflow import UserError
from switchingflow.io.text import text_files

RECORDS = [{"who": {"Name": user}, "time": at, "action": action} for user, at, action in LOG.values.tolist()]


def test_a_document_past_its_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(text_files.DOCUMENT_BYTES, "json", 100)
    (tmp_path / "log.json").write_text(json.dumps(RECORDS))
    with pytest.raises(UserError, match=r"the limit for its format.*JSON Lines"):
        read(tmp_path / "log.json")


def test_traces_that_share_a_name_stay_apart(tmp_path):
    trace = (
        '<trace><string key="concept:name" value="{}"/><event><string key="concept:name" value="{}"/></event></trace>'
    )
    (tmp_path / "log.xes").write_text(f"<log>{''.join(map(trace.format, ['c', 'c (2)', 'c', 'c'], 'wxyz'))}</log>")
    events = read(tmp_path)
    assert in_order(events) == [("c", "w"), ("c (2)", "x"), ("c (3)", "y"), ("c (4)", "z")]
    assert warned(events, "traces", "share a name")


def test_a_hidden_sheet_counts_only_if_no_other_has_the_log(tmp_path):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("Backup")):
        for row in (["user", "action"], ["u", sheet.title]):
            sheet.append(row)
    book["Backup"].sheet_state = "hidden"
    book.save(tmp_path / "log.xlsx")
    events = read(tmp_path)
    assert in_order(events) == [("u", "Sheet")] and warned(events, "hidden", "'Backup'")
    book.active["A1"] = "A pivot table"
    book.save(tmp_path / "log.xlsx")
    assert in_order(read(tmp_path)) == [("u", "Backup")]


@pytest.mark.parametrize("days", [5e9, 1e12])
def test_a_huge_duration_is_the_users_error(tmp_path, days):
    book = openpyxl.Workbook()
    book.active.append([days])
    book.active["A1"].number_format = "[h]:mm:ss"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(UserError, match=r"'Sheet'.*duration"):
        read(tmp_path)
