"""Text that a condition uses as a number or a time gets a cast that says which kind, so that no engine has to guess.

Left alone, Spark reads it in the other operand's type: for `price > 100`, Spark 3 cuts 100.50 down to 100, and
Spark 4 stops at it. In a list, Spark 3 turns times into text instead.
"""

from __future__ import annotations

from typing import Any

import pyarrow as pa
from sqlglot import exp

from switchingflow.io.tables.texts import is_number, is_text, type_name
from switchingflow.io.times.instants import is_moment

EXACT = pa.decimal128(38, 18)  # holds any 64-bit id, which a double does not
EXACT_NAME = f"decimal({EXACT.precision}, {EXACT.scale})"
COMPARING = (exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.NullSafeEQ, exp.NullSafeNEQ)
CHOOSING = (*COMPARING, exp.In, exp.Between, exp.Coalesce)
ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.Neg, exp.Abs)
GIVE_TEXT = (
    *(exp.Lower, exp.Upper, exp.Trim, exp.Substring, exp.Left, exp.Right, exp.Concat, exp.Replace, exp.SplitPart),
    *(exp.RegexpExtract, exp.RegexpReplace, exp.JSONExtractScalar),
)
GIVE_SMALL_NUMBERS = (
    *(exp.Length, exp.DateDiff, exp.Year, exp.Month, exp.Day, exp.DayOfMonth, exp.DayOfWeek),
    *(exp.Hour, exp.Minute, exp.Second),
)
# A "double" is any number that a double holds well enough, and an "exact" one may have more digits.
NUMBERS = {"double", "exact"}
MOMENTS = ("timestamp", "timestamp_ntz", "date")  # of two, the earlier is the common type


def _column_kind(node: exp.Column, schema: pa.Schema) -> str:
    kind = pa.struct(schema)
    for part in node.parts:
        members = list(kind) if pa.types.is_struct(kind) else []
        found = [each for each in members if each.name == part.name]
        if len(found := found or [each for each in members if each.name.lower() == part.name.lower()]) != 1:
            return "other"
        kind = found[0].type
    if is_moment(kind):
        return type_name(kind)
    if kind == pa.int64() or pa.types.is_decimal(kind):
        return "exact"
    return "text" if is_text(kind) else "double" if is_number(kind) else "other"


def _kind(node: Any, below: set[str], schema: pa.Schema) -> str:
    """`below` has the kinds of its operands."""
    if isinstance(node, exp.Column):
        return _column_kind(node, schema)
    if isinstance(node, exp.Literal):
        return "text" if node.is_string else "exact" if sum(map(str.isdigit, node.this)) > 15 else "double"
    if isinstance(node, exp.Cast):
        if node.to.is_type(*exp.DataType.NUMERIC_TYPES):
            return "exact" if node.to.is_type("bigint", "decimal") else "double"
        target = node.to.sql("spark").lower()
        return "text" if node.to.is_type(*exp.DataType.TEXT_TYPES) else target if target in MOMENTS else "other"
    if isinstance(node, exp.TsOrDsToDate | exp.TsOrDsAdd | exp.CurrentDate):
        return "date"
    if isinstance(node, (*ARITHMETIC, exp.Coalesce, exp.Paren)) and "other" not in below:
        return next((kind for kind in (*MOMENTS, "exact", "double", "text") if kind in below), "null")
    if isinstance(node, GIVE_TEXT):
        return "text"
    if isinstance(node, exp.Null):
        return "null"
    return "double" if isinstance(node, GIVE_SMALL_NUMBERS) else "other"


def _wanted(node: Any, below: set[str]) -> str | None:
    """Returns the kind that text among these operands is used as."""
    if "other" in below:
        return None
    if moment := next((kind for kind in MOMENTS if kind in below), None):
        return moment if isinstance(node, exp.In | exp.Coalesce) else None
    if not (isinstance(node, ARITHMETIC) or (isinstance(node, CHOOSING) and below & NUMBERS)):
        return None
    is_exact = isinstance(node, exp.Mod) or ("exact" in below and not isinstance(node, exp.Mul | exp.Div))
    return "exact" if is_exact else "double"


def _cast(operand: Any, target: str) -> None:
    operand.replace(cast := exp.Cast(to=exp.DataType.build(target, dialect="spark")))
    cast.set("this", operand)


def add_casts(tree: exp.Expression, schema: pa.Schema) -> bool:
    """Changes the tree in place, and says whether it did."""
    kinds, has_changed = dict[int, str](), False
    for node in reversed(list(tree.bfs())):  # operands first
        own = [(each, kinds[id(each)]) for each in node.iter_expressions()]
        below = {kind for _, kind in own}
        if "text" in below and (wanted := _wanted(node, below)):
            for operand in (each for each, kind in own if kind == "text"):
                _cast(operand, EXACT_NAME if wanted == "exact" else wanted)
            below, has_changed = below - {"text"} | {wanted}, True
        elif isinstance(node, (*COMPARING, exp.Between)) and "timestamp_ntz" in below:
            # Some versions of Spark do this by themselves, which matters for a naive timestamp that the clocks skipped.
            for operand in (each for each, kind in own if kind == "timestamp" and not each.find(exp.Column)):
                _cast(operand, "timestamp_ntz")
                has_changed = True
        kinds[id(node)] = _kind(node, below, schema)
    return has_changed


def for_spark(condition: str, tree: exp.Expression, schema: pa.Schema) -> str:
    """Returns the condition as it was written, unless it needs a cast. `tree` is its own, and is used up."""
    if not add_casts(tree, schema):
        return condition
    for literal in list(tree.find_all(exp.Literal, exp.RawString)):
        written = condition[literal.meta.get("start", 0) : literal.meta.get("end", -1) + 1]
        if "\\" in written:  # sqlglot would not write every escape back as it was
            literal.replace(exp.Var(this=written))
    return tree.sql("spark", copy=False, comments=False)
