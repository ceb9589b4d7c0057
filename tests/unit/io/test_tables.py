import csv
import io

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from switchingflow.io.text import dialect, tables
from switchingflow.io.text.decoding import LineDecoder, encoding_of, sample_of

words = st.text('ab7é€ ,;|\t"\n#', max_size=8).map(lambda text: f"x{text}y")


def parsed(content, wanted=("user", "action"), encoding=None):
    """As on an executor: the bytes arrive cut after each line feed byte."""
    encoding = encoding or encoding_of(sample_of(content))
    runs = list(LineDecoder(encoding).lines(piece + b"\n" for piece in content.removesuffix(b"\n").split(b"\n")))
    found = dialect.sniff([line for run in runs for line in run], list(wanted), None)
    rows = []
    for columns in tables.delimited(runs, found, from_start=True):
        rows += zip(*(columns[name].to_pylist() for name in found.names), columns.get(tables.PROBLEM, [None] * 10**4))
    return found.names, [[*row[:-1], *([str(row[-1])] if str(row[-1]) != "None" else [])] for row in rows]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(words, words, words).map(list), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    above=st.sampled_from(["", "Export of 1 May\n\n", "# made by a script, v2\n", '"Report"\n,,\n']),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    blank=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_rows(rows, delimiter, ending, encoding, above, quoting, blank):
    # Lines that are whole rows by themselves stay rows, as the manual says, even between quotes.
    assume(not any("\n" in row[2] and row[2].rpartition("\n")[2].count(delimiter) == 2 for row in rows))
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=quoting)
    writer.writerows([[" User", "ACTION ", "note"], *rows[:1], *([[], ["", "", ""]] * blank), *rows[1:]])
    named = encoding if encoding == "cp1252" else None  # random letters are in no language
    assert parsed((above + text.getvalue()).replace("\n", ending).encode(encoding), encoding=named) == (
        ("User", "ACTION", "note"),
        rows,
    )


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ('Johnny "Hammond" Smith', None),
        ('"Weird Al" Yankovic', None),
        ('12" mix', None),
        ('"never closed', None),
        ('"say ""hi"", ok"', 'say "hi", ok'),
        ('"say \\"hi\\", ok"', 'say "hi", ok'),
        ('"Johnny "Hammond" Smith, Jr"', 'Johnny "Hammond" Smith, Jr'),
        (' "padded, quoted" ', "padded, quoted"),
    ],
)
def test_stray_quotes_cost_no_row(written, meant):
    content = f'user,action,note\n007,{written},a\nNA,7",b\n'.encode()
    assert parsed(content)[1] == [["007", meant or written, "a"], ["NA", '7"', "b"]]


def test_misfit_rows_are_marked_and_short_ones_padded():
    rows = parsed(b"user,action\na,b,c\nuser,action\nd\ne,f,,\n")[1]
    assert rows == [["a", "b", "more than 2 fields"], ["user", "action", "repeats the header"], ["d", None], ["e", "f"]]


def test_a_quoted_field_may_span_runs_of_lines():
    rows = [[f"u{i}", "one\ntwo"] for i in range(2500)]
    assert parsed(("user,action\n" + "".join(f'{user},"{action}"\n' for user, action in rows)).encode())[1] == rows


def test_files_with_no_header_and_odd_headers():
    assert parsed(b"# comment\nu\t5\ta, b\nv\t6\tc\n", ["0", "2"]) == (
        ("_c0", "_c1", "_c2"),
        [["u", "5", "a, b"], ["v", "6", "c"]],
    )
    assert parsed(b"sep=;\nuser;action;;Action\n1;2;3;4\n")[0] == ("user", "action", "_c2", "Action_3")


def test_the_uci_sequence_form():
    lines = ["% Categories:", "", "news tech", "", "% Sequences:", "", "1 1 2 ", "2"]
    found = list(tables.sequences([lines[:2], lines[2:7], lines[7:]], tables.action_names(lines), "", None))
    assert [pair for columns in found for pair in zip(columns["user"].to_pylist(), columns["action"].to_pylist())] == [
        ("1", "news"),
        ("1", "news"),
        ("1", "tech"),
        ("2", "tech"),
    ]


@pytest.mark.parametrize(
    ("text", "wanted", "rows"),
    [
        ("1::Up, Up::A|B\n2::Heat: II::C\n", "01", [["1", "Up, Up", "A|B"], ["2", "Heat: II", "C"]]),
        ('user   action  n\n  u1   open    1\nu22 "log in" 2 \n', None, [["u1", "open", "1"], ["u22", "log in", "2"]]),
        ("user action n\nu1  1\nu2 b 2\n", None, [["u1", None, "1"], ["u2", "b", "2"]]),
        ("#Software: x\n#Fields: user action\nu1 a\nu2 b\n", None, [["u1", "a"], ["u2", "b"]]),
        ("u1,a b c d\nu2,e f g h\n", "01", [["u1", "a b c d"], ["u2", "e f g h"]]),
        ("u1,fe80::1,x\nu2,fe80::2,y\n", "01", [["u1", "fe80::1", "x"], ["u2", "fe80::2", "y"]]),
    ],
)
def test_double_colons_and_spaces_separate_only_where_nothing_else_does(text, wanted, rows):
    assert parsed(text.encode(), wanted or ("user", "action"))[1] == rows


@given(st.lists(st.lists(st.text('a ",\\é', max_size=4), min_size=2, max_size=2), min_size=1), st.sampled_from([0, 1]))
def test_the_fast_path_for_quotes_reads_what_the_slow_one_does(rows, quoting):
    file = io.StringIO()
    csv.writer(file, quoting=quoting).writerows(["u", *row] for row in rows)
    lines, found = file.getvalue().splitlines(), dialect.Dialect(",", 0, ("user", "b", "c"), False)
    [fast], [slow] = (tables.delimited([each], found, True) for each in (lines, [*lines, ""]))
    assert [fast[name] for name in found.names] == [slow[name] for name in found.names]
