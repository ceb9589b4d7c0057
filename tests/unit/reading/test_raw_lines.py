"""Syslog, logfmt, patterns and lists of pairs, on both engines."""

import json

import pyarrow as pa
import pytest

from reading import events_from, in_order, instants, own_columns, read
from switchingflow.errors import UserError
from switchingflow.io.text import log_lines

BY_HOST = {"user_col": "host", "action_col": "message"}
PATTERN = r"(?P<time>\S+ \S+) (INFO|ERROR) \[(?<user>[^(\]]+)\] (?P<message>.*)"
TRACE = ["java.io.IOException: no", "\tat a.B.c(B.java:12)", "Caused by: x", "\t... 3 more"]


def saved(folder, *lines):
    (folder / "app.log").write_text("\n".join(lines) + "\n")
    return folder / "app.log"


def rows(events, *names):
    return sorted(zip(*own_columns(events).select(names).to_pydict().values()), key=str)


def test_syslog_with_no_year(tmp_path):
    path = saved(
        tmp_path,
        "Dec 31 23:59:58 a sshd[12]: Accepted key for user, host: message",
        "<38>Jan  1 00:00:01 b sudo:     ann : TTY=pts/0",
        "Jan  1 00:00:02 c last message repeated 2 times",
        "Jan  1 00:00:03 d postfix/smtpd[7]: boom",
        "Jan  1 00:00:03 d postfix/smtpd[7]: #011at a.B.c(B.java:12)",
    )
    events = read(path, year=2023, **BY_HOST)
    assert rows(events, "host", "program", "pid", "message", "facility", "severity") == [
        ("a", "sshd", "12", "Accepted key for user, host: message", None, None),
        ("b", "sudo", None, "    ann : TTY=pts/0", "auth", "info"),
        ("c", None, None, "last message repeated 2 times", None, None),
        ("d", "postfix/smtpd", "7", "boom\n#011at a.B.c(B.java:12)", None, None),
    ]
    assert instants(events)[:2] == ["2023-12-31 23:59:58", "2024-01-01 00:00:01"]


def test_syslog_with_iso_times(tmp_path):
    path = saved(
        tmp_path,
        '<165>1 2024-03-01T10:00:00.5Z a app - ID47 [x@1 k="v\\"]"][y@1] \ufeffhello there',
        "<34>1 2024-03-01T10:00:01Z b su 77 - - - dash",
        "2024-03-01T12:00:02.000001+02:00 c cron[5]: ran",
    )
    events = read(path, **BY_HOST)
    assert rows(events, "host", "program", "pid", "message_id", "structured_data", "message") == [
        ("a", "app", None, "ID47", '[x@1 k="v\\"]"][y@1]', "hello there"),
        ("b", "su", "77", None, None, "- dash"),
        ("c", "cron", "5", None, None, "ran"),
    ]
    assert instants(events)[-1] == "2024-03-01 10:00:02.000001"


def test_a_trace_belongs_to_the_line_above_and_a_dated_line_that_does_not_fit_is_rejected(tmp_path):
    lines = ["\tat cut.Off", "2024-03-01 10:00:00 ERROR [a] failed", *TRACE, "2024-03-01 10:00:01 WARN [a] odd"]
    path = saved(tmp_path, *lines, "2024-03-01 10:00:02 INFO [a] fine")
    events = read(path, line_pattern=PATTERN, action_col="message")
    assert in_order(events) == [("a", "\n".join(["failed", *TRACE])), ("a", "fine")]
    assert events.rejections == {"does not match --line-pattern": 2} and events.columns == ["time", "user", "message"]


@pytest.mark.parametrize("size", [1, 2, 3, 100])
def test_where_a_file_is_cut_into_runs_plays_no_part(size):
    lines = ["orphan", "d t INFO [a] one", *TRACE, "d t INFO [b] two", "d t INFO [c] three", "", *TRACE]
    runs = [lines[i : i + size] for i in range(0, len(lines), size)]
    parts = log_lines.parsed(runs, log_lines.sniff(lines, [], None, PATTERN), pytest.fail)
    found = [text for part in parts for text in part["message"].to_pylist()]
    assert found == [None, "\n".join(["one", *TRACE]), "two", "\n".join(["three", *TRACE])]


def test_a_table_whose_rows_look_like_syslog_is_still_a_table(tmp_path):
    path = saved(tmp_path, "time user action", *["2024-03-01T10:00:00Z ann edit:"] * 5)
    assert in_order(read(path))[0] == ("ann", "edit:")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"line_pattern": r"(?P<user>a)(?=b)"}, "look-around"),
        ({"line_pattern": r"(\S+) (\S+)"}, "named group"),
        ({"user_pattern": r"\d*"}, "matches empty text"),
    ],
)
def test_a_bad_pattern_is_named(tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        read(saved(tmp_path, "user,action", "a,b"), **options)


def test_a_pattern_that_would_backtrack_for_ever_ends(tmp_path):
    events = read(saved(tmp_path, "a" * 5000, "aa!b"), line_pattern=r"(?P<user>(a+)+)!(?P<action>.)")
    assert in_order(events) == [("aa", "b")]


@pytest.mark.parametrize("as_text", [False, True])
def test_a_path_names_an_entry_in_a_list_of_pairs(as_text):
    def data(*pairs):
        return {"Data": [{"@Name": name, "#text": text} for name, text in pairs]}

    payloads = [data(("x", "1"), ("a.who", "ann"), ("a.who", "no")), data(("a.who", "bo")), data(("x", "2")), None]
    table = pa.table({"p": [json.dumps(each) for each in payloads] if as_text else payloads, "time": [1, 2, 3, 4]})
    events = events_from(table, user_col="p.Data.a.who")
    assert in_order(events) == [("ann", "a"), ("bo", "a")] and events.rejections == {"no user": 2}
