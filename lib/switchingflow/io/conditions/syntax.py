"""A condition as a tree, and what both engines check in it before any row is looked at."""

from __future__ import annotations

import contextlib
import functools
import logging
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import sqlglot
from sqlglot import exp

from switchingflow.errors import NeedsSpark
from switchingflow.io.conditions.mistakes import Mistake

logging.getLogger("sqlglot").setLevel(logging.ERROR)

ODD_ESCAPE = re.compile(r"""\\[^\\'"%_nt]""")  # Spark and sqlglot read these differently
# Where no column has one of these names, Spark takes it for the account that runs the job.
ACCOUNT_NAMES = ("user", "current_user", "session_user")
# Functions that run other code, or whose result does not follow from the row. They are looked for in the text, so
# that nothing depends on sqlglot's knowing them.
BEYOND_THE_ROW = re.compile(
    r"(?i)\b((?:try_)?(?:reflect|secret)|java_method|identifier|http_request|ai_[a-z_]+|input_file_\w+|raise_error"
    r"|assert_true|spark_partition_id|monotonically_increasing_id|rand(?:n|om|str)?|uniform|uuid|shuffle"
    r"|(?:current_|session_)?user)`?\s*(?:\(|/\*|--)"
)
# Spark puts a setting or a variable of the environment in its place, even between quotes.
SUBSTITUTION = re.compile(r"\$\{(?:(?:env|system|spark|sparkconf|hivevar|hiveconf):|spark\.)")
QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""


def parsed(condition: str) -> exp.Expression:
    try:
        tree: Any = sqlglot.parse_one(condition, read="spark")
    except Exception as error:  # a call with the wrong arguments can fail in sqlglot in any way
        if isinstance(error.__cause__ or error, RecursionError):
            raise NeedsSpark("a condition has too many levels of brackets") from None
        found = getattr(error, "errors", None)
        raise Mistake("there is a syntax error" + (f" near {found[0]['highlight']!r}" if found else "")) from None
    return tree


def check_escapes(condition: str) -> None:
    if ODD_ESCAPE.search(condition.replace("\\\\", "")):
        raise NeedsSpark(f"the condition {condition!r} has an unusual escape")


def operands(chain: Any) -> list[Any]:
    """Those of `a or b or c`. Its tree is as deep as it is long, so this does not recurse."""
    found, waiting = [], [chain]
    while waiting:
        if type(node := waiting.pop()) is type(chain):
            waiting += [node.expression, node.this]
        else:
            found.append(node)
    return found


def check_account_names(tree: exp.Expression, columns: Sequence[str]) -> None:
    known = {name.lower() for name in columns}
    for each in tree.find_all(exp.Column):
        if (name := each.name.lower()) in ACCOUNT_NAMES and not each.table and name not in known:
            raise Mistake(f"there is no column {each.name!r}")


def check_one_row(condition: str) -> None:
    """A rule may come from anyone who reviews flags, and it runs with the job's rights."""
    if found := SUBSTITUTION.search(condition):
        raise Mistake(f"Spark would replace {found[0]}...}} by a value from outside the row")
    if "\\\n" in condition:  # it would carry a comment on to the next line for Spark alone
        raise Mistake("a line of it ends in a backslash")
    # Quotes hide a name only where comments, raw text and quoted names leave no doubt of where they begin and end.
    is_plain = not re.search(r"""--|/\*|`|\b[rR]['"]""", bare := re.sub(QUOTED, "''", condition, flags=re.DOTALL))
    if found := BEYOND_THE_ROW.search(bare if is_plain else condition):
        raise Mistake(f"it calls {found[1]}, which looks beyond the row")
    for node in parsed(condition).walk():
        if isinstance(node, exp.Query | exp.Table | exp.Values | exp.Window | exp.Command | exp.Block):
            raise Mistake("it holds a query, which looks beyond the row")


def may_depend_on_zone(condition: str, schema: pa.Schema) -> bool:
    """False only where it has neither a function nor a timestamp."""
    with contextlib.suppress(Mistake, NeedsSpark):
        stamped = {each.name.lower() for each in schema if "timestamp" in str(each.type)}
        return any(_is_zoned(parsed(condition), stamped))
    return True


def _is_zoned(tree: exp.Expression, stamped: set[str]) -> Iterator[bool]:
    for node in tree.walk():
        if isinstance(node, exp.Identifier):
            yield node.name.lower() in stamped or node.name.lower().startswith(("current_", "local"))
        elif isinstance(node, exp.Cast) and node.this.is_string:
            yield not node.to.is_type("date")
        else:
            yield isinstance(node, exp.Func | exp.Interval) and not isinstance(node, exp.Connector)


def on_columns(tree: Any, names: Sequence[str]) -> Any:
    """The condition with `true` for each part that needs other columns, so it holds wherever the whole might."""
    if isinstance(tree, exp.Paren):
        return on_columns(tree.this, names)
    if isinstance(tree, exp.And | exp.Or):
        parts = (on_columns(each, names) for each in operands(tree))
        return functools.reduce(lambda left, right: type(tree)(this=left, expression=right), parts)
    columns = [".".join(part.name.lower() for part in each.parts) for each in tree.find_all(exp.Column)]
    return tree if columns and set(columns) <= set(names) else exp.true()
