import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reading import events_from, warned, working
from switchingflow import UserError
from switchingflow.io.tables.numbers import from_text


def read(texts, **options):
    events = events_from(pa.table({"time": range(len(texts)), "sum": texts}), value_cols=["Sum"], **options)
    return [value for (value,) in working(events, events.values["sum"])], events


@pytest.mark.parametrize(
    "spellings",
    [
        {"$1,234.50": 1234.5, "(12.00)": -12, "($3)": -3, "-$4": -4, "$-5": -5, "1,234": 1234, "12,34,567": 1234567},
        {"1.234,50": 1234.5, "1 234,5": 1234.5, "1\u202f234,5\xa0€": 1234.5, "1.234": 1234, "7,5-": -7.5, ",5": 0.5},
        {"12%": 0.12, "\u22123": -3, "+1e3": 1000, " 007 ": 7, "1'234.5": 1234.5, "1.234": 1.234, "5.": 5},
        {"0,125": 0.125, "\uff11\uff0c\uff15": 1.5, "1,250": 1.25, "n/a": None, "": None, "-": None, "NaN": None},
    ],
)
def test_numbers_as_people_save_them(spellings):
    values, events = read(list(spellings))
    assert values == list(spellings.values()) and not events.warnings


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_amount_comes_back_from_any_convention(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert from_text(pa.array([text]), "point" if marks[1] == "." else "comma").to_pylist() == [cents / 100]


@pytest.mark.parametrize(("text", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_a_column_that_could_be_either_asks(text, point, comma):
    with pytest.raises(UserError, match=f"{text}.*--decimal"):
        read([text, "12"])
    assert [read([text], decimal=each)[0] for each in ("point", "comma")] == [[point], [comma]]


def test_what_is_no_number_is_counted_or_refused():
    values, events = read(["1", "2", "3", "$4", "5 €", "5 kB", "1,2,3", "(5", "--5"])
    assert values[5:] == [None] * 4 and warned(events, "4 of 9", "'(5'") and warned(events, "currencies $, €")
    for texts, message in ((["a", "b", "1"], "2 of 3 values"), (["1.5", "2,5"], "both"), ([[1]], "of type array")):
        with pytest.raises(UserError, match=message):
            read(texts)
    with pytest.raises(UserError, match="--value-cols must name 1 to 8"):
        events_from({}, value_cols=list("abcdefghi"))
