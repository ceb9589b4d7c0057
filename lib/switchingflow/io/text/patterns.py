"""Users' regular expressions. Arrow runs them with RE2, whose time is linear in the text, whatever the pattern."""

from __future__ import annotations

import itertools
import re

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError

UNNAMED = "__group"
# An escape or a character class, in which a bracket opens nothing, or else the start of a group that captures.
_PIECE = re.compile(
    r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|(\((?!\?))|(\(\?<(?![=!]))", re.DOTALL
)


def _all_named(pattern: str) -> str:
    """Arrow wants a name for every group, spelled (?P<name>."""
    numbers = itertools.count()
    return _PIECE.sub(lambda m: f"(?P<{UNNAMED}{next(numbers)}>" if m[1] else "(?P<" if m[2] else m[0], pattern)


def check(pattern: str, option: str) -> None:
    try:
        matches_nothing = pc.match_substring_regex(pa.array([""]), pattern)[0].as_py()
    except pa.ArrowInvalid as error:
        cause = str(error).removeprefix("Invalid regular expression: ")
        raise UserError(
            f"{option} {pattern!r} is not valid for RE2, which has no look-around or back-reference: {cause}"
        ) from None
    if matches_nothing and option != "--line-pattern":
        raise UserError(f"{option} {pattern!r} matches empty text; write + in place of *")


def group_names(pattern: str) -> list[str]:
    """The names that the pattern gives, each once. Alternatives may repeat a name."""
    return [name for name in groups(pa.array([""]), pattern)[1] if not name.startswith(UNNAMED)]


def groups(texts: pa.Array, pattern: str) -> tuple[pa.Array, dict[str, pa.Array]]:
    """Whether each text matches, and what each group holds: null if that is nothing."""
    found, columns = pc.extract_regex(texts, _numbered(_all_named(pattern))), dict[str, pa.Array]()
    for field, values in zip(found.type, found.flatten()):
        name, values = field.name.rpartition("_")[0], pc.if_else(pc.equal(values, ""), None, values)
        columns[name] = pc.coalesce(columns[name], values) if name in columns else values
    return found.is_valid(), columns


def _numbered(pattern: str) -> str:
    numbers = itertools.count()
    return re.sub(r"(?<!\\)\(\?P<(\w+)>", lambda found: f"(?P<{found[1]}_{next(numbers)}>", pattern)


def first_match(texts: pa.Array, pattern: str, name: str) -> pa.Array:
    """The group of this name, or else the first group that holds something, or else the whole match."""
    columns = groups(texts, pattern)[1] or groups(texts, f"({pattern})")[1]
    return columns[name] if name in columns else pc.coalesce(*columns.values())
