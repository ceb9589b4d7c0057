"""Spark's SQL, parsed by sqlglot and evaluated by DuckDB.

Only the expressions that are listed here reach DuckDB, and their operands are first coerced as Spark would coerce them.
No text of the user's does: columns go by number, and text literals as parameters.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa
from sqlglot import exp

from switchingflow.errors import NeedsSpark, UserError, first_cause
from switchingflow.io.conditions import explicit, sql_casts, syntax
from switchingflow.io.conditions.mistakes import Mistake
from switchingflow.io.tables.columns import DAY
from switchingflow.io.tables.texts import Values, cast_text, each_text, is_number, is_text, mask_of, whole
from switchingflow.io.times import instants

MOMENTS = ("date", "naive", "instant")  # of two, the later is the common type
COMPARISONS = {
    **{exp.EQ: "=", exp.NEQ: "<>", exp.GT: ">", exp.GTE: ">=", exp.LT: "<", exp.LTE: "<="},
    **{exp.NullSafeEQ: "is not distinct from", exp.NullSafeNEQ: "is distinct from"},
}
# Each expression's text for DuckDB, the kinds of its operands, and the kind of its result.
PLAIN: dict[type, tuple[str, Sequence[str], str]] = {
    exp.Not: ("not {}", ("truth",), "truth"),
    exp.Neg: ("- {}", ("number",), "number"),
    exp.Abs: ("abs({})", ("number",), "number"),
    exp.Add: ("{} + {}", ("number", "number"), "number"),
    exp.Sub: ("{} - {}", ("number", "number"), "number"),
    exp.Mul: ("{} * {}", ("number", "number"), "number"),
    exp.Div: ("{} / nullif({}, 0)", ("number", "number"), "number"),
    exp.Mod: ("{} % nullif({}, 0)", ("number", "number"), "number"),
    exp.Like: (r"{} like {} escape '\'", ("text", "text"), "truth"),
    exp.ILike: (r"{} like {} escape '\'", ("text", "text"), "truth"),
    exp.RegexpLike: ("regexp_matches({}, {})", ("text", "text"), "truth"),
    exp.StartsWith: ("starts_with({}, {})", ("text", "text"), "truth"),
    exp.Contains: ("contains({}, {})", ("text", "text"), "truth"),
    exp.Lower: ("{}", ("text",), "text"),
    exp.Upper: ("{}", ("text",), "text"),
    exp.Trim: ("trim({}, ' ')", ("text",), "text"),
    exp.Length: ("length({})", ("text",), "number"),
    exp.TsOrDsToDate: ("{}", ("date",), "date"),
    exp.TsOrDsAdd: ("{} + cast({} as integer)", ("date", "number"), "date"),
    exp.DateDiff: ("{} - {}", ("date", "date"), "number"),
    exp.Year: ("year({})", ("date",), "number"),
    exp.Month: ("month({})", ("date",), "number"),
    exp.Day: ("day({})", ("date",), "number"),
    exp.DayOfMonth: ("day({})", ("date",), "number"),
    exp.DayOfWeek: ("dayofweek({}) + 1", ("date",), "number"),
    exp.Hour: ("hour({})", ("naive",), "number"),
    exp.Minute: ("minute({})", ("naive",), "number"),
}
CASTS = {"DATE": "date", "TIMESTAMPTZ": "instant", "TIMESTAMPLTZ": "instant", "TIMESTAMPNTZ": "naive", "TEXT": "text"}
NUMBER_CASTS = {
    "INT": "cast(trunc({}) as integer)::bigint",
    "BIGINT": "cast(trunc({}) as bigint)",
    "DOUBLE": "cast({} as double)",
}
EXACT = exp.DataType.build(explicit.EXACT_NAME)
# These first change the case of their operands. Python does that as Java does, and DuckDB makes no SS of ß.
CASES = {exp.Lower: str.lower, exp.Upper: str.upper, exp.ILike: str.lower}
# sqlglot's notes on an expression, which change nothing here.
NOTES = ("this", "expression", "negate", "safe", "typed")
# Class operations, and cases beyond ASCII, that Java and RE2 read differently.
ODD_PATTERN = re.compile(r"&&|\[[^\]]*\[|\\[pPQhv]|\(\?\w*i.*[^\x00-\x7f]")


class Term(NamedTuple):
    sql: str
    kind: str  # truth, number, text, null, other, or one of MOMENTS; an instant is held as a naive timestamp in UTC
    is_constant: bool = True


@functools.cache
def _database() -> duckdb.DuckDBPyConnection:
    closed = ("enable_external_access", "autoinstall_known_extensions", "autoload_known_extensions")
    return duckdb.connect(config={**dict.fromkeys(closed, False), "threads": 1})


def _kind_of(kind: pa.DataType) -> str:
    if instants.is_moment(kind):
        return "date" if pa.types.is_date(kind) else "instant" if kind.tz else "naive"
    return "text" if is_text(kind) else "number" if is_number(kind) else "truth" if kind == pa.bool_() else "other"


class Query:
    def __init__(self, table: pa.Table, zone: str, name: str) -> None:
        self.table, self.zone, self.name = table, zone, name
        self._columns: dict[str, Values] = {}
        self._parameters: dict[str, Any] = {}
        self._unreadable: list[tuple[Values, np.ndarray, str]] = []  # text that was coerced, and where that failed
        # A program may write one column hundreds of times, and it is bound and coerced only once.
        self._column = functools.cache(self._bound_column)
        self._as = functools.cache(self._coerced)

    def holds(self, tree: exp.Expression) -> np.ndarray:
        explicit.add_casts(tree := tree.copy(), self.table.schema)
        try:
            term = self._term(tree)
        except RecursionError:
            raise NeedsSpark(f"{self.name} has too many levels") from None
        if term.kind not in ("truth", "null"):
            raise Mistake("it is neither true nor false")
        found = self._values(Term(f"cast({term.sql} as boolean)", "truth", False))
        for texts, failed, kind in self._unreadable:
            if (undecided := failed & mask_of(found.is_null())).any():
                remedy = "try_cast reads such text as null" + (
                    f", and {DAY} is the day of any time" if kind in MOMENTS else ""
                )
                noun = {"truth": "boolean", "exact": "number", "naive": "timestamp", "instant": "timestamp"}.get(
                    kind, kind
                )
                text = texts[int(undecided.argmax())].as_py()
                raise UserError(f"{self.name} takes {text!r} for a {noun}, and it is none; {remedy}")
        return mask_of(found)

    def _values(self, term: Term) -> Values:
        if term.sql in self._columns:
            return self._columns[term.sql]
        columns = {name: self._columns[name] for name in re.findall(r"\bc\d+", term.sql)}
        parameters = {name: self._parameters[name] for name in re.findall(r"\$(p\d+)", term.sql)}
        try:
            with _database().cursor() as cursor:
                if columns:
                    cursor.register("log", pa.table(columns))
                query = f"select {term.sql}" + (" from log" if columns else "")
                found = pa.table(cursor.sql(query, params=parameters or None)).column(0)
        except duckdb.Error as error:
            raise NeedsSpark(f"{self.name} could not be evaluated ({first_cause(error)})") from None
        return found if columns or term.is_constant else pa.repeat(found[0], len(self.table))

    def _bound(self, values: Values, kind: str, is_constant: bool = False) -> Term:
        if is_constant:
            self._parameters[name := f"p{len(self._parameters)}"] = values[0].as_py()
            return Term(f"${name}", kind)
        self._columns[name := f"c{len(self._columns)}"] = values
        # Spark compares a float with a decimal as a double, and DuckDB's narrow integers overflow.
        wide = "double" if values.type == pa.float32() else "bigint" if pa.types.is_integer(values.type) else None
        return Term(f"cast({name} as {wide})" if wide else name, kind, False)

    def _unknown(self, node: exp.Expression) -> NeedsSpark:
        return NeedsSpark(f"{self.name} uses {node.sql('spark')}")

    def _coerced(self, term: Term, kind: str, may_fail: bool = False) -> Term:
        if term.kind in (kind, "null"):
            return term._replace(kind=kind)
        if kind in MOMENTS and term.kind in MOMENTS:
            values = self._values(term)
            values = values.cast(pa.timestamp("us", "UTC")) if term.kind == "instant" else values
            values = (instants.instants_of if kind == "instant" else instants.naive)(values, self.zone)
            values = values.cast(pa.timestamp("us"))
            return self._bound(values.cast(pa.date32()) if kind == "date" else values, kind, term.is_constant)
        if kind == "text" and term.kind != "other":
            term = self._as(term, "naive") if term.kind == "instant" else term
            return self._bound(cast_text(self._values(term)), kind, term.is_constant)
        if term.kind != "text" or kind == "other":
            if {term.kind, kind} & {"other", "truth"}:
                raise NeedsSpark(f"{self.name} compares values of unlike types")
            raise Mistake("it takes a number for a date or time, or the reverse")
        texts = whole(self._values(term))
        values = sql_casts.from_text(texts, kind, self.zone)
        if not may_fail and values.null_count > texts.null_count:
            self._unreadable.append((texts, mask_of(values.is_null()) & mask_of(texts.is_valid()), kind))
            if term.is_constant:
                raise Mistake(f"{texts[0].as_py()!r} is not of the type that it is used as")
        return self._bound(values, kind, term.is_constant)

    def _alike(self, nodes: Sequence[exp.Expression]) -> list[Term]:
        terms = list(map(self._term, nodes))
        kinds = {term.kind for term in terms}
        if "other" in kinds:
            raise NeedsSpark(f"{self.name} compares a nested or binary column")
        kind = next((each for each in (*MOMENTS[::-1], "number", "truth") if each in kinds), "text")
        return [self._as(term, kind) for term in terms]

    def _term(self, node: Any) -> Term:
        kind = type(node)
        if kind is exp.Paren:
            return self._term(node.this)
        if kind is exp.Column:
            return self._column(*(part.name for part in node.parts))
        if kind in (exp.Null, exp.Boolean):
            return Term(node.sql(), "null" if kind is exp.Null else "truth")
        if kind is exp.Literal and node.is_string:
            return self._bound(pa.array([node.this]), "text", is_constant=True)
        if kind is exp.Literal and re.fullmatch(r"[\d.]+([eE][+-]?\d+)?", node.this):
            return Term(node.this, "number")
        if kind in (exp.Cast, exp.TryCast):
            return self._cast(node)
        sql, terms, result = self._call(node)
        sql = sql.format(*(term.sql for term in terms))
        return Term(
            f"(not ({sql}))" if node.args.get("negate") else f"({sql})", result, all(t.is_constant for t in terms)
        )

    def _call(self, node: Any) -> tuple[str, list[Term], str]:
        kind, given = type(node), {name for name, value in node.args.items() if value and name not in NOTES}
        if kind in (exp.And, exp.Or):
            terms = [self._as(self._term(each), "truth") for each in syntax.operands(node)]
            return f" {node.key} ".join(["{}"] * len(terms)), terms, "truth"
        if kind in COMPARISONS:
            return f"{{}} {COMPARISONS[kind]} {{}}", self._alike([node.this, node.expression]), "truth"
        if kind is exp.Between and given == {"low", "high"}:
            terms = [term for end in ("low", "high") for term in self._alike([node.this, node.args[end]])]
            return "{} >= {} and {} <= {}", terms, "truth"
        if kind is exp.In and given == {"expressions"}:
            terms = self._alike([node.this, *node.expressions])
            return "{} in (" + ", ".join(["{}"] * len(node.expressions)) + ")", terms, "truth"
        if kind is exp.Coalesce:
            terms = self._alike([node.this, *node.expressions])
            return "coalesce(" + ", ".join(["{}"] * len(terms)) + ")", terms, terms[0].kind
        if kind is exp.Is and type(node.expression) in (exp.Null, exp.Boolean):
            term = self._term(node.this)
            term = term if type(node.expression) is exp.Null else self._as(term, "truth")
            return "{} is " + node.expression.sql(), [term], "truth"
        if kind is exp.Substring and all(_is_positive(node.args.get(name)) for name in ("start", "length")):
            start, length = (int(node.args[name].this) for name in ("start", "length"))
            return f"substr({{}}, {start}, {length})", [self._as(self._term(node.this), "text")], "text"
        if kind is exp.TsOrDsAdd and node.text("unit").upper() == "DAY":
            given.remove("unit")
        operands = [each for each in (node.args.get("this"), node.args.get("expression")) if each]
        if kind not in PLAIN or given or len(operands) != len(PLAIN[kind][1]):
            raise self._unknown(node)
        if kind is exp.RegexpLike and (not node.expression.is_string or ODD_PATTERN.search(node.expression.this)):
            raise self._unknown(node)
        sql, wanted, result = PLAIN[kind]
        terms = list(map(self._term, operands))
        if kind in (exp.Add, exp.Sub) and any(term.kind in MOMENTS for term in terms):
            if [term.kind for term in terms] != ["date", "number"]:
                raise self._unknown(node)
            return "{} " + "-+"[kind is exp.Add] + " cast({} as integer)", terms, "date"
        if kind in (exp.Hour, exp.Minute) and terms[0].kind == "text":  # an offset in it counts
            terms = [self._as(terms[0], "instant")]
        if kind is exp.RegexpLike:  # Java's $ also matches before a last line end
            pattern = re.sub(r"(?<!\\)\$(?=$|[|)])", r"(?:\\r\\n?|\\n)?$", node.expression.this)
            terms[1] = self._bound(pa.array([pattern]), "text", is_constant=True)
        terms = list(map(self._as, terms, wanted))
        return sql, [self._in_case(term, CASES[kind]) for term in terms] if kind in CASES else terms, result

    def _in_case(self, term: Term, change: Callable[[str], str]) -> Term:
        texts = self._values(term._replace(sql=f"cast({term.sql} as text)"))
        return self._bound(each_text(change, texts, pa.string()), "text", term.is_constant)

    def _cast(self, node: exp.Cast) -> Term:
        term, target, may_fail = self._term(node.this), node.to.this.name, bool(node.args.get("safe"))
        if target in NUMBER_CASTS and term.kind in ("text", "number"):
            if may_fail and term.kind == "text" and target != "DOUBLE":  # 1.5 is no integer
                term = term._replace(sql=rf"if(regexp_matches({term.sql}, '^\s*[+-]?\d+\s*$'), {term.sql}, null)")
            term = self._as(term, "number", may_fail)
            return term._replace(sql=("try_" if may_fail else "") + NUMBER_CASTS[target].format(term.sql))
        if node.to == EXACT and term.kind == "text":
            return self._as(term, "exact", may_fail)._replace(kind="number")
        if target not in CASTS or node.to.expressions or (term.kind == "number" and target != "TEXT"):
            raise self._unknown(node)
        return self._as(term, CASTS[target], may_fail)

    def _bound_column(self, *parts: str) -> Term:
        members, values = dict(zip(self.table.column_names, self.table.columns)), None
        for part in parts:
            found = [name for name in members if name == part] or [n for n in members if n.lower() == part.lower()]
            if len(found) != 1:
                if values is not None and not members and pa.types.is_nested(values.type):
                    raise NeedsSpark(f"{self.name} looks into a map or a list")
                raise Mistake(f"there is no column {'.'.join(parts)!r}")
            values = members[found[0]]
            is_struct = pa.types.is_struct(values.type)
            members = dict(zip((each.name for each in values.type), values.flatten())) if is_struct else {}
        assert values is not None
        values = whole(values) if pa.types.is_dictionary(values.type) else values
        kind = _kind_of(values.type)
        if kind in ("naive", "instant"):
            values = values.cast(pa.timestamp("us"), safe=False)
        return self._bound(values, kind)


def _is_positive(node: Any) -> bool:
    return isinstance(node, exp.Literal) and not node.is_string and node.this.isdecimal() and int(node.this) > 0
