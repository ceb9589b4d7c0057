import gzip
import json
import lzma
from datetime import datetime, time

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from reading import LOG, ORDERED, in_order, instants, own_columns, pairs, read, remote, warned, working
from switchingflow import UserError
from switchingflow.io.text import plans

RECORDS = [{"who": {"Name": user}, "time": at, "action": action} for user, at, action in LOG.values.tolist()]


def test_one_folder_of_every_compression(engine, tmp_path):
    rows = [LOG[i : i + 1].to_csv(index=False).encode() for i in range(5)]
    (tmp_path / "0.csv.zst").write_bytes(pa.compress(rows[0], "zstd", asbytes=True))
    (tmp_path / "1.csv.xz").write_bytes(lzma.compress(rows[1]))
    (tmp_path / "2.csv").write_bytes(gzip.compress(rows[2]))
    (tmp_path / "3.csv.gz").write_bytes(rows[3])
    LOG[4:].to_csv(tmp_path / "4.csv.zip", index=False)
    assert in_order(read(tmp_path, spark=engine)) == in_order(read(remote(engine, tmp_path), spark=engine)) == ORDERED


def test_json_in_every_shape_with_nested_fields(engine, tmp_path):
    (tmp_path / "0.json").write_text(json.dumps(RECORDS[:1], indent=2), "utf-16")
    (tmp_path / "1.json.gz").write_bytes(gzip.compress(json.dumps({"Records": RECORDS[1:3], "next": None}).encode()))
    (tmp_path / "2.json").write_text('{"Records": []}')
    (tmp_path / "3.json").write_text(json.dumps(RECORDS[3], indent=2))
    clashing = {"request": {"name": "x", "Name": "y"}, "Note": 1, "note": 2}
    (tmp_path / "4.json").write_text(json.dumps(RECORDS[4] | clashing) + "\n[1]\n")
    events = read(tmp_path, spark=engine, user_col="WHO.name", attribute_cols="request.Name")
    assert in_order(events) == ORDERED and events.rejections == {"not a JSON object": 1}
    assert [each for (each,) in working(events, events.attributes["request.Name"]) if each] == ["y"]
    with pytest.raises(UserError, match=r"no column 'who\.id'.*who\.Name"):
        read(tmp_path / "3.json", spark=engine, user_col="who.id")


def test_xes_needs_no_options(engine, tmp_path):
    event = '<event><string key="concept:name" value="{}"/><date key="time:timestamp" value="2024-07-13T{}"/></event>'
    trace = event.format("pay", "14:00:00.000+02:00") + event.format("R&amp;D", "11:00:00Z")
    log = (
        f'<log xmlns="http://www.xes-standard.org/"><trace>{trace}<string key="concept:name" value="07"/></trace></log>'
    )
    (tmp_path / "log.xes.gz").write_bytes(gzip.compress(log.encode()))
    events = read(tmp_path / "log.xes.gz", spark=engine)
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
    events = read(tmp_path / "cases.xlsx", spark=engine)
    assert in_order(events) == [("1003", "early"), ("1003", "late"), ("1003", "last")]
    assert instants(events)[0] == "2024-05-01 23:30:00" and warned(events, "'Sheet' was not")


def test_a_code_page_is_detected_also_beyond_the_head(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(plans, "HEAD_BYTES", 100)
    actions = ["start"] * 30 + ["Просмотр страницы", "Вход", "Выход"]
    pd.DataFrame({"user": "u", "action": actions}).to_csv(tmp_path / "log.csv", index=False, encoding="cp1251")
    events = read(tmp_path / "log.csv", spark=engine)
    assert [action for _, action in in_order(events)] == actions and warned(events, "cp1251", "--encoding")


def test_a_w3c_log_whose_fields_change_after_a_restart(engine, tmp_path):
    (tmp_path / "u_ex.log").write_text("#Fields: user action\nu a\n#Date: now\n#Fields: action port user\nb 443 u\n")
    events = read(tmp_path, spark=engine)
    assert in_order(events) == [("u", "a"), ("u", "b")] and pairs(events, "action", "port") == {"a": None, "b": "443"}


W3C = "#Version: 1.0\n#Fields: date time user action\n2025-05-07 02:00:00 u a\n"
IN_NEW_YORK = {"time_col": "date,time", "time_zone": "America/New_York"}


def test_a_w3c_log_is_in_gmt_and_its_days_are_those_of_the_zone(engine, tmp_path):
    (tmp_path / "u_ex.log").write_text(W3C)
    events = read(tmp_path, ["input_where"], spark=engine, input_where="__sf_day = date'2025-05-06'", **IN_NEW_YORK)
    assert instants(events) == ["2025-05-07 02:00:00"]


def test_logfmt_with_a_key_that_comes_late(engine, tmp_path):
    lines = [
        *["time=1 user=a msg=plain pad=" + "x" * 1000] * 300,
        r'time=2 user=b msg="say \"x=1\", \u00e9" empty= cached late="C:\dir"',
    ]
    (tmp_path / "app.log").write_text("\n".join([*lines, "goroutine 1 [running]:\n"]))
    rows = own_columns(read(tmp_path, spark=engine, action_col="msg")).select(
        ["user", "msg", "empty", "cached", "late"]
    )
    assert [tuple(row.values()) for row in rows.sort_by("user").to_pylist()[-2:]] == [
        ("a", "plain", None, None, None),
        ("b", 'say "x=1", é\ngoroutine 1 [running]:', None, "true", "C:\\dir"),
    ]
