"""JSON that is not one event a line: an array, an array under a key, or objects that span lines."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

from switchingflow.errors import UserError
from switchingflow.io.text.dialect import folded

_DECODER = json.JSONDecoder(strict=False)
_SPACE = re.compile(r"[\s\ufeff]*")


def is_document(head: str, is_whole: bool, action: str) -> bool:
    """From a file's start, which is all of it if `is_whole`. JSON Lines with a broken first line are not one."""
    try:
        return _is_document(head.lstrip(), is_whole, action)
    except RecursionError:  # as a line it is rejected, and as a document refused
        return head.lstrip().startswith("[")


def _is_document(text: str, is_whole: bool, action: str) -> bool:
    try:
        value, end = _DECODER.raw_decode(text)
    except json.JSONDecodeError as error:
        was_cut = not is_whole and (error.pos > len(text) - 10 or error.msg.startswith("Unterminated"))
        return was_cut or bool(re.match(r"\[|\{\s*\n|\{[^\n]*:\s*\[\s*(\{|\n)", text))
    several_a_line = text[end:].partition("\n")[0].lstrip().startswith("{")
    return isinstance(value, list) or "\n" in text[:end] or several_a_line or bool(_arrays(value, action))


def _has(value: Any, path: str) -> bool:
    """Whether a dotted path leads anywhere. Text may be JSON itself, so any path may lead into it."""
    if isinstance(value, list):
        value = dict(zip(map(str, range(len(value))), value))
    if not isinstance(value, dict):
        return isinstance(value, str)
    path = folded(path)
    return any(
        folded(key) == path or (path.startswith(folded(key) + ".") and _has(each, path[len(folded(key)) + 1 :]))
        for key, each in value.items()
    )


def _lists(value: dict[str, Any], above: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, each in value.items():
        if isinstance(each, dict):
            yield from _lists(each, f"{above}{key}.")
        elif isinstance(each, list) and (not each or isinstance(each[0], dict)):
            yield above + key, each


def _arrays(value: Any, action: str) -> dict[str, list[Any]]:
    """The arrays of events in an object that is no event itself."""
    if not isinstance(value, dict) or _has(value, action):
        return {}
    lists = dict(_lists(value))
    found = {
        key: items for key, items in lists.items() if any(_has(item, action) or _arrays(item, action) for item in items)
    }
    # An object that is only an array is opened even so: it is an empty page, or the message must name its fields.
    return found or (lists if len(lists) == len(value) == 1 else {})


def _events(value: Any, action: str, name: str) -> Iterator[Any]:
    if isinstance(value, list):
        for item in value:
            yield from [item] if isinstance(item, list) else _events(item, action, name)
        return
    arrays = _arrays(value, action)
    if len(arrays) > 1:
        raise UserError(f"{name} has events under both {' and '.join(map(repr, arrays))}; keep one array a file")
    if not arrays:
        yield value
    for key, items in arrays.items():
        # What stands beside the array, such as the user, holds for each of its events.
        shared = {other: each for other, each in value.items() if not f"{key}.".startswith(f"{other}.")}
        shared = {other: each for other, each in shared.items() if not isinstance(each, list)}
        yield from (shared | item if isinstance(item, dict) else item for item in _events(items, action, name))


def json_lines(text: str, action: str, name: str) -> Iterator[str]:
    """Each event of a document as one line."""
    at = 0
    while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, at = _DECODER.raw_decode(text, at)
            yield from map(json.dumps, _events(value, action, name))
        except json.JSONDecodeError as error:
            raise UserError(f"{name} is not valid JSON: {error}") from None
        except RecursionError:
            raise UserError(f"{name} is nested too deeply to be read; save it with one object a line") from None
