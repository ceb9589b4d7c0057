"""Columns by the names that users give them, and nested fields by dotted path."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.tables import pairs
from switchingflow.io.tables.columns import PREFIX
from switchingflow.io.tables.texts import Values, each_text, is_text, mask_of, only, whole
from switchingflow.io.text import json_rows
from switchingflow.io.text.dialect import folded
from switchingflow.options import flag

# A wide table's names would bury the message.
MOST_NAMES_SHOWN = 60


class Path(NamedTuple):
    name: str  # as the table spells it
    kind: pa.DataType
    # The way there: a "member" of the table or of a struct, a map's "key", a list's "index", the name of a
    # "pair" in a list, or a path into "json".
    steps: tuple[tuple[str, str], ...]

    def below(self, way: str, key: str, kind: pa.DataType) -> Path:
        return Path(f"{self.name}.{key}" if self.steps else key, kind, (*self.steps, (way, key)))


_TABLE = Path("", pa.null(), ())


def _members(parent: Path, fields: Iterable[pa.Field]) -> Iterator[Path]:
    """Yields each field, and those below it."""
    for each in fields:
        yield (found := parent.below("member", each.name, each.type))
        if pa.types.is_struct(each.type):
            yield from _members(found, each.type)


def _entry(parent: Path, path: str) -> Path | None:
    """Below a map, a list or JSON text, whose keys the schema does not list."""
    (key, _, rest), kind = path.partition("."), parent.kind
    if is_text(kind):
        return parent.below("json", path, pa.string())
    if pa.types.is_map(kind) and is_text(kind.key_type):
        if not pa.types.is_nested(kind.item_type):
            return parent.below("key", path, kind.item_type)
        found = parent.below("key", key, kind.item_type)
    elif pa.types.is_list(kind) and key.isdecimal():
        found = parent.below("index", key, kind.value_type)
    elif members := pairs.members(kind):
        return _in_pair(parent, path, kind.value_type.field(members[1]).type)
    else:
        return None
    if not rest:
        return found
    below = _members(found, found.kind) if pa.types.is_struct(found.kind) else ()
    return next(iter(_matches([found, *below], f"{parent.name}.{path}")), None)


def _in_pair(parent: Path, path: str, kind: pa.DataType) -> Path:
    """Names may hold dots, so the path is all name, but for an end that is a member of the value."""
    key, _, member = path.rpartition(".")
    if key and pa.types.is_struct(kind) and member in kind.names:
        return parent.below("pair", key, kind).below("member", member, kind.field(member).type)
    return parent.below("pair", path, kind)


def _matches(known: list[Path], wanted: str) -> list[Path]:
    named = [each for each in known if each.name == wanted][:1] or [
        each for each in known if folded(each.name) == folded(wanted)
    ]
    if named:
        return named
    for dot in (i for i in reversed(range(len(wanted))) if wanted[i] == "."):
        parents = [each for each in known if folded(each.name) == folded(wanted[:dot])]
        if len(parents) == 1 and (found := _entry(parents[0], wanted[dot + 1 :])):
            return [found]
    return []


def _own(table: pa.Table | pa.Schema) -> list[pa.Field]:
    return [each for each in getattr(table, "schema", table) if not each.name.startswith(PREFIX)]


def matching(table: pa.Table | pa.Schema, wanted: str) -> list[Path]:
    """Goes by exact name, else ignoring case and spaces, else by number. A name with dots comes before a path."""
    own = _own(table)
    if wanted.isdecimal() and all(each.name != wanted for each in own):
        own = own[int(wanted) : int(wanted) + 1]
        wanted = own[0].name if own else wanted
    near = [each for each in own if folded(wanted).startswith(folded(each.name))]
    return _matches(list(_members(_TABLE, sorted(near, key=lambda each: each.name != wanted))), wanted)


def find_column(table: pa.Table | pa.Schema, wanted: str, option: str) -> str:
    """Returns the name or path as the table spells it."""
    matches = matching(table, wanted)
    if len(matches) != 1:
        names = [each.name for each in _members(_TABLE, _own(table)) if not pa.types.is_struct(each.kind)]
        shown = ", ".join(names[:MOST_NAMES_SHOWN]) + (", ..." if len(names) > MOST_NAMES_SHOWN else "")
        cause = "no column" if not matches else "several columns match"
        raise UserError(f"{cause} {wanted!r} (set {flag(option)}); the columns found are: {shown}")
    return matches[0].name


def path_of(table: pa.Table | pa.Schema, name: str) -> Path:
    """The name must come from `find_column`."""
    return matching(table, name)[0]


def holders(table: pa.Table | pa.Schema, names: Iterable[str]) -> list[str]:
    """Names the top-level columns that hold these names from `find_column`, each once."""
    return list(dict.fromkeys(path_of(table, name).steps[0][1] for name in names))


def field(table: pa.Table, name: str) -> Values:
    """The name must come from `find_column`."""
    (_, top), *steps = path_of(table, name).steps
    values = table[top]
    for way, key in steps:
        if way == "member":
            values = pc.struct_field(values, [key])
        elif way == "key":
            values = pc.map_lookup(values, pa.scalar(key, values.type.key_type), "first")
        elif way == "pair":
            values = pairs.in_lists(whole(values), key)
        elif way == "index":
            values = _element(whole(values), int(key))
        else:
            values = _in_json(values, key)
    return values


def _element(lists: pa.Array, index: int) -> pa.Array:
    is_long: np.ndarray = mask_of(pc.greater(lists.value_lengths(), index))
    return only(is_long, lambda some: pc.list_element(some, index), lists)


def _in_json(texts: Values, path: str) -> pa.Array:
    def found(value: Any, path: str) -> Any:
        if isinstance(value, str):
            with contextlib.suppress(ValueError):
                value = json_rows.loads(value)
        if not isinstance(value := pairs.as_object(value), dict):
            return None
        key, _, rest = path.partition(".")
        return found(value.get(key), rest) if rest and value.get(path) is None else value.get(path)

    return each_text(lambda text: json_rows.as_text(found(text, path)), texts, pa.string())


def renamed(name: str, names: dict[str, str]) -> str:
    """Says what a column or path is called once the top-level columns have new names."""
    top = max((old for old in names if f"{name}.".startswith(f"{old}.")), key=len)
    return names[top] + name[len(top) :]
