"""What the local engine refuses. tests/spark/read/test_agreement.py holds what it accepts to Spark's results."""

import pyarrow as pa
import pytest

from switchingflow.errors import NeedsSpark, UserError
from switchingflow.io.conditions.filtering import matches

TABLE = pa.table({"size": ["10", "n/a", "2.5"], "kind": ["a", "b", "'; drop table log; --"], "n": [1, 2, 3]})


def picked(condition):
    return matches(TABLE, condition, "UTC", "input_where").tolist()


@pytest.mark.parametrize(
    "condition",
    [
        "rand() < 0.5",
        "n in (select n from read_csv('log.csv'))",
        "read_text('log.csv') = kind",
        "n = 1; select 1",
        "kind rlike '(?=a)'",
        "n > current_date()",
    ],
)
def test_what_is_not_known_to_agree_is_left_to_spark(condition):
    with pytest.raises(NeedsSpark):
        picked(condition)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("sise > 1", "--input-where.*size, kind, n: there is no column 'sise'"),
        ("(n > 1", "syntax error"),
        ("n + 1", "neither true nor false"),
        ("n = date'2024-01-01'", "number for a date"),
        ("date'2024-02-30' > date'2024-01-01'", "2024-02-30"),
        ("size > 3", "'n/a' for a number.*try_cast"),
    ],
)
def test_a_mistake_is_named(condition, message):
    with pytest.raises(UserError, match=message) as caught:
        picked(condition)
    assert not isinstance(caught.value, NeedsSpark)


def test_text_that_is_no_number_matters_only_where_it_decides():
    assert picked("kind != 'b' and size > 3") == picked("try_cast(size as int) > 1") == [True, False, False]


def test_literals_stay_text():
    assert picked("""kind = "'; drop table log; --" or kind = '{} $p0 c0' """) == [False, False, True]
