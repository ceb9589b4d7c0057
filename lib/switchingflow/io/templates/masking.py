"""A text's shape: what is left when all that looks like a number, an id, an address or a date is masked.

Stored templates are matched against shapes, so a change to a pattern here changes what released models mean.
"""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.texts import fits, on_distinct, only

ANY = "<*>"
# What follows says little about the kind of message, and would cost time.
MOST_CHARACTERS = 1000
SEPARATORS = r"""\s=,;:|()\[\]{}"'"""
_ANY, _PART = r"<\*>", f"[^{SEPARATORS}]"
_START, _END = f"(^|[{SEPARATORS}])", f"($|[{SEPARATORS}])"
_DAY = "Mon|Tue|Wed|Thu|Fri|Sat|Sun"
_MONTH = "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec"
_UNIT = "[KMGT]i?B|kB|B|ms|secs?"

# A URL or a path, perhaps after an HTTP method. Here each step counts, while a path further on is one variable.
PATH_FIRST = r"^(?:[A-Z]{3,7} )?(?:[a-z]+:/)?/"
# A first word such as python3 or md5sum. Only the log can tell it from node12, so `mining` decides.
NUMBERED_NAME = r"^[A-Za-z]{2,}\d{1,3}(?:\.\d+)?[A-Za-z_]*"

_IN_PATH = (
    (r"[?#].*", f"?{ANY}"),
    # The extension stays, since it tells a picture from a script.
    (r"/[^/?]*\d[^/?]*(\.[A-Za-z]{2,5})($|\?)", rf"/{ANY}\1\2"),
    (r"/(?:[^/?]*[\d@][^/?]*|[a-f]{8,}\b)", f"/{ANY}"),
)
_WITH_DIGIT = rf"{_PART}*\d{_PART}*"
_URL, _WINDOWS_PATH = r"""\b[a-z]+://[^\s"')\]]*""", rf"\b[A-Za-z]:\\{_PART}*"
_PATH, _EMAIL = f"[~.]*/{_PART}+|{_PART}+/{_PART}+/{_PART}*", f"{_PART}+@{_PART}+"
_HOST, _HOST_AND_PORT = r"[a-z_-]+(?:\.[a-z_-]+){2,}\.?", rf"\b[a-z-]+(?:\.[a-z-]+)+:{_ANY}"
_HEX = "[a-f]{8,}|[a-fA-F]{2}(?::[a-fA-F]{2})+"
_DATE = rf"\b(?:(?:{_DAY}),? +)?(?:{_ANY} )?(?:{_MONTH}) +{_ANY}"
_SIZE = rf"{_ANY} (?:{_UNIT})\b"
_IPV6 = rf"(?:\b[a-fA-F]{{1,4}}::?)+{_ANY}(?:::?[a-fA-F]{{1,4}}\b)*|{_ANY}(?:::?[a-fA-F]{{1,4}}\b)+"
# These run on the distinct results of masking the digits, which are few.
_IN_WORDS = (
    ("|".join((_URL, _WINDOWS_PATH, _HOST_AND_PORT, _DATE, _SIZE, _IPV6)), ANY),
    (f"{_START}(?:{_PATH}|{_EMAIL}|(?:{_HOST}|{_HEX}){_END})", rf"\1{ANY}\2"),
    (r"\s\s+|[\t\r\f]", " "),
    # A list or an address is one variable, however many parts it has.
    (rf"{_ANY}(?:[ ,:;|]*{_ANY}| ?\((?:{_ANY})?\))+", ANY),
)


def _replaced(texts: pa.Array, rules: Sequence[tuple[str, str]]) -> pa.Array:
    for pattern, replacement in rules:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _words(texts: pa.Array) -> pa.Array:
    return on_distinct(lambda few: _replaced(few, _IN_WORDS), pc.replace_substring_regex(texts, _WITH_DIGIT, ANY))


def _after_head(texts: pa.Array, head: str, rules: Sequence[tuple[str, str]] = ()) -> pa.Array:
    """For texts that start with `head`, which is masked by rules of its own."""
    first, rest = pc.extract_regex(texts, f"(?P<first>{head})(?P<rest>.*)").flatten()
    return pc.binary_join_element_wise(_replaced(first, rules), _words(rest), "")


def shapes_of(texts: pa.Array, mask: str | None = None) -> pa.Array:
    """Of each text's first line. `mask` is a user's own pattern, which goes first."""
    texts = pc.list_element(pc.split_pattern(pc.ascii_ltrim_whitespace(texts), "\n", max_splits=1), 0)
    if (pc.max(pc.binary_length(texts)).as_py() or 0) > MOST_CHARACTERS:
        cut = pc.replace_substring_regex(pc.utf8_slice_codeunits(texts, 0, MOST_CHARACTERS), r" \S*$", "")
        texts = pc.if_else(pc.greater(pc.utf8_length(texts), MOST_CHARACTERS), cut, texts)
    if mask:  # a match becomes a number, so that the word around it is masked like any other with a digit
        texts = pc.replace_substring_regex(texts, mask, "0000")
    is_path, is_named = fits(texts, PATH_FIRST), fits(texts, NUMBERED_NAME + r"(?:$|[\s(])")
    shapes = pc.coalesce(
        only(~is_path & ~is_named, _words, texts),
        only(is_path, lambda some: _after_head(some, PATH_FIRST + r"\S*", _IN_PATH), texts),
        only(is_named, lambda some: _after_head(some, NUMBERED_NAME), texts),
    )
    return pc.ascii_rtrim_whitespace(shapes)
