"""Which code page a text is in, if it is not UTF-8."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence

import chardet

from switchingflow.io.decoding import FALLBACK, foreign_words

CANDIDATES = (
    *("cp1252", "cp1251", "koi8-r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"),
    *("gb18030", "big5", "cp932", "euc-jp", "cp949"),
)
SUPERSETS = {"big5": "cp950", "shift_jis": "cp932", "euc_kr": "cp949", "gb2312": "gb18030"}
ENOUGH_BYTES = 200
QUOTES = b"\x84\x85\x91\x92\x93\x94\xa0\xa1\xab\xbb\xbf".decode(FALLBACK)


def code_page(own: bytes, pooled: bytes, names: Sequence[str]) -> str | None:
    """None for UTF-8 and Western text. A file with few words borrows those of its neighbours, which are `pooled`."""
    if not own.strip():
        return None
    for candidate in CANDIDATES:  # a column's name, as the user typed it, settles the matter
        if any(not name.isascii() and name in own.decode(candidate, "replace") for name in names):
            return None if candidate == FALLBACK else SUPERSETS.get(candidate, candidate)
    for words in (foreign_words(pooled), foreign_words(own)) if len(own) < ENOUGH_BYTES else (foreign_words(own),):
        if _is_western(words):
            return None
        name = codecs.lookup(
            chardet.detect(b" ".join(words), include_encodings=CANDIDATES)["encoding"] or FALLBACK
        ).name
        name = SUPERSETS.get(name, name)
        if "\ufffd" not in own.decode(name, "replace"):
            return None if name in (FALLBACK, "utf-8") else name
    return None


def _is_western(words: list[bytes]) -> bool:
    """Accents stand among plain letters, and signs alone. A detector has too little to go on there."""
    votes = 0
    for word in (each.decode(FALLBACK, "replace") for each in words):
        n_plain, letters = len(re.findall("[A-Za-z]", word)), word.strip(QUOTES)
        is_word = letters.isalpha() and (letters[1:].islower() or letters.isupper()) and n_plain > 1
        votes += (len(word) - n_plain) * (1 if is_word or len(word) == 1 or 2 * n_plain > len(word) else -1)
    return votes >= 0
