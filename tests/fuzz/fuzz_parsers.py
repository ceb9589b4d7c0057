"""`make fuzz`: whatever a parser is given, it reads it or raises UserError; and what was written well is read back.

`make test` does not collect this file. Each finding becomes a small test beside those of its parser.
"""

import contextlib
import csv
import io
import json
import os
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import random_conditions
from reading import events_from, own_columns, read, working
from switchingflow.errors import UserError
from switchingflow.io.conditions import explicit, syntax
from switchingflow.io.conditions.filtering import check_rule, matches
from switchingflow.io.conditions.mistakes import Mistake
from switchingflow.io.tables.columns import TIME
from switchingflow.io.tables.table import to_parquet

fuzzed = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 2000)),
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
ODD = ["\0", "\r", "\n", "\t", " ", "\ufeff", "\x1a", "\x1f", "\xa0", "é", "٣", "²", "\uff11", "\\", '"', "'", "9" * 30]


def made_of(words, most=12):
    return st.lists(st.sampled_from([*words.split(), *words.split(), *ODD]), max_size=most).map("".join)


@st.composite
def damaged(draw, examples, words):
    """An example with a few stretches replaced."""
    text = draw(st.sampled_from(examples))
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(made_of(words, 3)) + text[start + draw(st.integers(0, 5)) :]
    return text


def read_file(name, content, **options):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / name).write_bytes(content)
        events = read(Path(folder) / name, max_rejected=1, **options)
    assert len(own_columns(events)) + events.rejected_rows().count() == len(events.rows.inputs)
    to_parquet(events.rejected_rows().collect()), to_parquet(own_columns(events))
    return events


TABLES = ['user,time,action\nu,1,a\n"v",2,"b,""c"""\n', "sep=;\n# title\nuser;action\nu;a\n", "user action\nu  a\n"]


@fuzzed
@given(
    damaged(TABLES, ', ; | :: " "" user action time # sep= a 1'),
    st.sampled_from(["utf-8", "utf-8", "utf-16", "cp1252"]),
    st.sampled_from([{}, {}, {"user_col": "0", "action_col": "1"}, {"delimiter": "::"}, {"delimiter": "\\"}]),
)
def test_any_delimited_text(text, encoding, options):
    with contextlib.suppress(UserError):
        read_file("log.csv", text.encode(encoding, "replace"), **options)


@fuzzed
@given(
    st.lists(st.text("ab ,;|\t\"'\\\né#", max_size=8), min_size=1, max_size=4),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_a_well_written_table_is_read_back(notes, delimiter, quoting):
    # Lines that are whole rows by themselves are taken for rows with stray quotes.
    assume(not any("\n" in each and each.count(delimiter) > 1 for each in notes))
    notes = [f"x{each}x" for each in notes]
    rows = [["user", "note", "action"], *(["u", each, "a"] for each in notes)]
    csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting).writerows(rows)
    assert own_columns(read_file("log.csv", text.getvalue().encode()))["note"].to_pylist() == notes


SERVER_LOGS = [
    "#Version: 1.0\n#Fields: date time user path\n2024-01-02 03:04:05 u /a\n#Fields: user path x\nv /b -\n",
    "#separator \\x09\n#fields\ttime\tuser\tpath\n1700000000.5\tu\t/a\n",
    '1.2.3.4 - ann [02/Jan/2024:03:04:05 +0100] "GET /a?b HTTP/1.1" 200 5 "-" "x \\" y"\n' * 2,
    "Jan  2 03:04:05 host sshd[1]: user=u path=/a\n<34>1 2024-01-02T03:04:05Z host app 1 - - user=u path=/b\n",
    'time=2024-01-02T03:04:05Z user=u path="/a b"\n' * 2,
]


@fuzzed
@given(damaged(SERVER_LOGS, "#Fields: #fields # - [ ] , = user path time date 99 +9999"))
def test_any_server_log(text):
    with contextlib.suppress(UserError):
        read_file("server.log", text.encode(), action_col="path")


JSON = [
    '{"user": "u", "action": "a", "time": 1, "x": {"y": [1, 2.5]}}\n{"user": 2, "action": "b", "time": 2, "x": null}\n',
    '{"user": "u", "events": [{"action": "a"},\n{"action": "b"}]}',
    "{'user': 'u', 'action': 'a', 'x': (1, None)}\n",
]


@fuzzed
@given(damaged(JSON, r'{ } [ ] , : "" "x": "X":1, "user":1, null true NaN 1e999 -0 \ud800 \u0000 {} [] "":1,'))
def test_any_json(text):
    with contextlib.suppress(UserError):
        read_file("log.json", text.encode())


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "a", "2024-01-02", "\ud800"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["a", "A", "", "a.b", "\ud800"]), inner, max_size=2)
    ),
    max_leaves=5,
)


@fuzzed
@given(st.lists(VALUES, min_size=1, max_size=3))
def test_every_json_object_is_an_event(values):
    lines = [json.dumps({"user": "u", "action": "a", "x": each}) for each in values]
    assert read_file("log.jsonl", "\n".join(lines).encode()).n_accepted == len(values)


TIMES = [
    *("2024-01-02T03:04:05.678+01:00", "13/07/2024 2:00 PM", "Sat, 13 Jul 2024 12:00 GMT", "Dec 30 08:42:28"),
    *("02/Jan/2024:03:04:05 +0100", "1700000000.5", "1e9", "240314", "08:42:28", "2024-01-02 03:04 Europe/Paris"),
]
TIME_WORDS = "0 00 13 24 60 99 0001 9999 - / . : , + T Z AM Feb EST e99 Europe/ America [ ]"
TIME_OPTIONS = [
    *({}, {"time_zone": "America/New_York"}, {"date_order": "dmy", "year": 2023}, {"time_col": "day,time"}),
    *({"time_format": each} for each in ("number", "spreadsheet", "d/M/yyyy H:mm[:ss][ a]", "MMM d HH:mm:ss")),
    {"time_zone": "Asia/Tokyo", "input_where": "__sf_day > date'2024-01-01'"},
]


@fuzzed
@given(st.lists(st.tuples(*[damaged(TIMES, TIME_WORDS)] * 2), min_size=1, max_size=4), st.sampled_from(TIME_OPTIONS))
def test_any_time(rows, options):
    with contextlib.suppress(UserError):
        events_from(pa.table(list(zip(*rows)), ["day", "time"]), max_rejected=1, **options).for_scoring()


@fuzzed
@given(damaged(["yyyy-MM-dd'T'HH:mm:ss[.SSS]XXX"], "y M d H h a S X Z ' '' [ ] ( * { yyyyy"), st.sampled_from(TIMES))
def test_any_time_pattern(pattern, time):
    with contextlib.suppress(UserError):
        events_from({"time": [time]}, time_format=pattern)


@fuzzed
@given(
    st.datetimes(datetime(1973, 4, 1), datetime(2068, 1, 1)).map(lambda each: each.replace(microsecond=0, tzinfo=UTC)),
    st.sampled_from(["%FT%T%z", "%d/%m/%Y %I:%M:%S %p", "%a, %d %b %Y %T GMT", "%d/%b/%Y:%T %z", "%c", "%d.%m.%y %T"]),
)
def test_a_well_written_time_is_read_back(moment, form):
    events = events_from({"time": [f"{moment:{form}}"]}, date_order="dmy")
    assert working(events, TIME) == [(moment.timestamp() * 10**6,)]


@fuzzed
@given(
    st.lists(damaged(["1,234.50", "1.234,5 EUR", "(12)", "12%", "-1e5"], "0 1 . , - + ( ) e E e999 $ %"), max_size=4),
    st.sampled_from([None, "point", "comma"]),
)
def test_any_number(texts, decimal):
    with contextlib.suppress(UserError):
        events_from(pa.table({"x": ["1", "2", "3", *texts]}), value_cols="x", order_col="x", decimal=decimal)


@fuzzed
@given(
    st.integers(-(10**13), 10**13), st.sampled_from([",.", ".,", " ,", "'."]), st.sampled_from(["{}", "${}", "{} €"])
)
def test_a_well_written_number_is_read_back(cents, marks, form):
    text = form.format(f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks)))
    events = events_from({"x": [text]}, value_cols="x")
    assert working(events, events.values["x"]) == [(cents / 100,)]


TABLE = random_conditions.table(0, 12)
SQL_WORDS = "( ) , . ` - * [0] :: ; -- /* {} $p0 c0 null 0 1e999 1. .5 1L not() in() date'' interval day word case"


@fuzzed
@given(damaged(random_conditions.conditions(0, 400), SQL_WORDS))
def test_any_condition(text):
    with contextlib.suppress(UserError):
        assert len(matches(TABLE, text, "Europe/Paris", "input_where")) == len(TABLE)
    with contextlib.suppress(UserError):
        check_rule(text)
    with contextlib.suppress(UserError, Mistake):
        explicit.for_spark(text, syntax.parsed(text), TABLE.schema)
