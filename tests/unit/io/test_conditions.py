"""What the local engine refuses. tests/spark/read/test_agreement.py holds what it accepts to Spark's results."""

import pyarrow as pa
import pytest

from switchingflow.errors import NeedsSpark, UserError
from switchingflow.io.conditions.filtering import check_rule, matches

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


@pytest.mark.parametrize(
    "rule",
    [
        "exists (from other select 1)",
        "n in (table other)",
        "n = (values (1))",
        "n = (with t as (select 1) select * from t)",
        "row_number() over (order by n) = 1",
        "`java_method` /* */ ('java.lang.Math', 'abs', -1) = '1'",
        "identifier('ref' || 'lect')('java.lang.Math', 'abs', -1) = '1'",
        "kind = r'\\' or try_reflect('java.lang.Math', 'abs', -1) = '1' -- '",
        "kind = '${env:HOME}'",
        "rand() < 0.5",
    ],
)
def test_a_rule_may_not_look_beyond_its_row(rule):
    with pytest.raises(UserError, match="not a condition on one row"):
        check_rule(rule)


def test_a_rule_may_have_such_words_in_its_text_and_names():
    check_rule("user = 'rand() -- x' and uuid is null and path like '%${jndi:%' and array_contains(tags, 'select')")


@pytest.mark.parametrize(
    "condition", ["(" * 2000 + "n = 1" + ")" * 2000, " + ".join(["n"] * 2000) + " > 1"], ids=["brackets", "sum"]
)
def test_a_condition_that_is_too_deep_gets_one_short_line(condition):
    with pytest.raises(UserError, match="too many levels") as caught:
        picked(condition)
    assert len(str(caught.value)) < 400
