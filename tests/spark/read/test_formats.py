import gzip
import json
import lzma
from datetime import datetime, time

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from reading import LOG, ORDERED, in_order, instants, local_only, pairs, read, remote, warned, working
from switchingflow import UserError
from switchingflow.io.text import plans, text_files

RECORDS = [{"who": {"Name": user}, "time": at, "action": action} for user, at, action in LOG.values.tolist()]


def test_one_folder_of_every_compression(engine, tmp_path):
    rows = [LOG[i : i + 1].to_csv(index=False).encode() for i in range(5)]
    (tmp_path / "0.csv.zst").write_bytes(pa.compress(rows[0], "zstd", asbytes=True))
    (tmp_path / "1.csv.xz").write_bytes(lzma.compress(rows[1]))
    (tmp_path / "2.csv").write_bytes(gzip.compress(rows[2]))
    (tmp_path / "3.csv.gz").write_bytes(rows[3])
    LOG[4:].to_csv(tmp_path / "4.csv.zip", index=False)
    assert in_order(read(engine, tmp_path)) == in_order(read(engine, remote(engine, tmp_path))) == ORDERED


def test_json_in_every_shape_with_nested_fields(engine, tmp_path):
    (tmp_path / "0.json").write_text(json.dumps(RECORDS[:1], indent=2), "utf-16")
    (tmp_path / "1.json.gz").write_bytes(gzip.compress(json.dumps({"Records": RECORDS[1:3], "next": None}).encode()))
    (tmp_path / "2.json").write_text('{"Records": []}')
    (tmp_path / "3.json").write_text(json.dumps(RECORDS[3], indent=2))
    clashing = {"request": {"name": "x", "Name": "y"}, "Note": 1, "note": 2}
    (tmp_path / "4.json").write_text(json.dumps(RECORDS[4] | clashing) + "\n[1]\n")
    events = read(engine, tmp_path, user_col="WHO.name", attribute_cols="request.Name")
    assert in_order(events) == ORDERED and events.rejections == {"not a JSON object": 1}
    assert [each for (each,) in working(events, events.attributes["request.Name"]) if each] == ["y"]
    with pytest.raises(UserError, match=r"no column 'who\.id'.*who\.Name"):
        read(engine, tmp_path / "3.json", user_col="who.id")


@local_only
def test_a_document_past_its_limit_is_refused(engine, tmp_path, monkeypatch):
    monkeypatch.setitem(text_files.DOCUMENT_BYTES, "json", 100)
    (tmp_path / "log.json").write_text(json.dumps(RECORDS))
    with pytest.raises(UserError, match=r"the limit for its format.*JSON Lines"):
        read(engine, tmp_path / "log.json")


def test_xes_needs_no_options(engine, tmp_path):
    event = '<event><string key="concept:name" value="{}"/><date key="time:timestamp" value="2024-07-13T{}"/></event>'
    trace = event.format("pay", "14:00:00.000+02:00") + event.format("R&amp;D", "11:00:00Z")
    log = (
        f'<log xmlns="http://www.xes-standard.org/"><trace>{trace}<string key="concept:name" value="07"/></trace></log>'
    )
    (tmp_path / "log.xes.gz").write_bytes(gzip.compress(log.encode()))
    events = read(engine, tmp_path / "log.xes.gz")
    assert in_order(events) == [("07", "R&D"), ("07", "pay")]
    assert events.columns == ["case:concept:name", "concept:name", "time:timestamp"]


def test_a_workbook_with_a_title_several_sheets_and_typed_cells(engine, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    for sheet, rows in (("May", [(2, 9, "late"), (1, 23, "early")]), ("June", [(2, 10, "last")])):
        page = book.create_sheet(sheet)
        for row in (["Cases"], [], ["User", "Date", "Time", "Action"]):
            page.append(row)
        for day, hour, action in rows:
            page.append([1003, datetime(2024, 5, day), time(hour, 30), action])
    book.save(tmp_path / "cases.xlsx")
    events = read(engine, tmp_path / "cases.xlsx")
    assert in_order(events) == [("1003", "early"), ("1003", "late"), ("1003", "last")]
    assert instants(events)[0] == "2024-05-01 23:30:00" and warned(events, "'Sheet' was not")


def test_a_code_page_is_detected_also_beyond_the_head(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(plans, "HEAD_BYTES", 100)
    actions = ["start"] * 30 + ["Просмотр страницы", "Вход", "Выход"]
    pd.DataFrame({"user": "u", "action": actions}).to_csv(tmp_path / "log.csv", index=False, encoding="cp1251")
    events = read(engine, tmp_path / "log.csv")
    assert [action for _, action in in_order(events)] == actions and warned(events, "cp1251", "--encoding")


def test_a_w3c_log_whose_fields_change_after_a_restart(engine, tmp_path):
    (tmp_path / "u_ex.log").write_text("#Fields: user action\nu a\n#Date: now\n#Fields: action port user\nb 443 u\n")
    events = read(engine, tmp_path)
    assert in_order(events) == [("u", "a"), ("u", "b")] and pairs(events, "action", "port") == {"a": None, "b": "443"}


@local_only
def test_traces_that_share_a_name_stay_apart(engine, tmp_path):
    trace = (
        '<trace><string key="concept:name" value="{}"/><event><string key="concept:name" value="{}"/></event></trace>'
    )
    (tmp_path / "log.xes").write_text(f"<log>{''.join(map(trace.format, ['c', 'c (2)', 'c', 'c'], 'wxyz'))}</log>")
    events = read(engine, tmp_path)
    assert in_order(events) == [("c", "w"), ("c (2)", "x"), ("c (3)", "y"), ("c (4)", "z")]
    assert warned(events, "traces", "share a name")


def test_a_hidden_sheet_counts_only_if_no_other_has_the_log(tmp_path):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("Backup")):
        for row in (["user", "action"], ["u", sheet.title]):
            sheet.append(row)
    book["Backup"].sheet_state = "hidden"
    book.save(tmp_path / "log.xlsx")
    events = read(None, tmp_path)
    assert in_order(events) == [("u", "Sheet")] and warned(events, "hidden", "'Backup'")
    book.active["A1"] = "A pivot table"
    book.save(tmp_path / "log.xlsx")
    assert in_order(read(None, tmp_path)) == [("u", "Backup")]


@pytest.mark.parametrize("days", [5e9, 1e12])
def test_a_huge_duration_is_the_users_error(tmp_path, days):
    book = openpyxl.Workbook()
    book.active.append([days])
    book.active["A1"].number_format = "[h]:mm:ss"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(UserError, match=r"'Sheet'.*duration"):
        read(None, tmp_path)
