"""Which code page a text is in, if it is not UTF-8."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Sequence

import chardet

from switchingflow.errors import UserError
from switchingflow.io.text.decoding import FALLBACK, foreign_words

CANDIDATES = (
    *("cp1252", "cp1251", "koi8-r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"),
    *("gb18030", "big5", "cp932", "euc-jp", "cp949"),
)
SUPERSETS = {"big5": "cp950", "shift_jis": "cp932", "euc_kr": "cp949", "gb2312": "gb18030"}
# The first bytes of the signs, syllables and everyday characters in each code page of two bytes.
COMMON_LEADS = {
    "gb18030": {0xA1, 0xA3, 0xA8, *range(0xB0, 0xD8)},
    "cp950": range(0xA1, 0xC7),
    "cp949": {0xA1, 0xA3, *range(0xB0, 0xC9)},
    "cp932": {0x81, 0x82, 0x83, *range(0x88, 0x99)},
    "euc_jp": {0xA1, 0xA3, 0xA4, 0xA5, *range(0xB0, 0xD0)},
}
# With fewer bytes of distinct words, chardet often errs.
ENOUGH_BYTES = 200
# Its guess on those stands only if it is this many times as confident as the next.
CLEAR_LEAD = 2
# In the right code page, a few words are names with rare characters.
WORD_SHARE = 0.8
QUOTES = b"\x84\x85\x91\x92\x93\x94\xa0\xa1\xab\xbb\xbf".decode(FALLBACK)


def code_page(own: bytes, pooled: bytes, names: Sequence[str], file: str) -> str | None:
    """None for UTF-8 and Western text. A file with few words borrows those of its neighbours, which are `pooled`."""
    if not own.strip():
        return None
    for candidate in CANDIDATES:  # a column's name, as the user typed it, settles the matter
        if any(not name.isascii() and name in own.decode(candidate, "replace") for name in names):
            return None if candidate == FALLBACK else SUPERSETS.get(candidate, candidate)
    for words in (foreign_words(pooled), foreign_words(own)) if len(own) < ENOUGH_BYTES else (foreign_words(own),):
        if _is_western(words):
            return None
        if ranked := _ranked(words, own):
            (name, best), *others = ranked
            rivals = [other for other, score in others if score * CLEAR_LEAD > best]
            if rivals and len(b" ".join(words)) < ENOUGH_BYTES:
                sample = b" ".join(words[:3])
                readings = " or ".join(f"{each} ({sample.decode(each, 'replace')!r})" for each in (name, *rivals[:3]))
                raise UserError(f"{file} is not UTF-8, and too short to tell if it is {readings}; give --encoding")
            return None if name in (FALLBACK, "utf-8") else name
    return None


def _ranked(words: list[bytes], own: bytes) -> list[tuple[str, float]]:
    """The code pages that can read the text, with chardet's confidence, from the best. Those that make words win."""
    content, scores = b" ".join(words), dict[str, float]()
    for guess in chardet.detect_all(content, ignore_threshold=True, include_encodings=CANDIDATES):
        name = codecs.lookup(guess["encoding"] or FALLBACK).name
        scores.setdefault(SUPERSETS.get(name, name), guess["confidence"])
    readings = {name: own.decode(name, "replace") for name in scores}
    # Some code pages agree on a text, and then either will do.
    possible = list({text: name for name, text in reversed(readings.items()) if "\ufffd" not in text}.values())
    likely = [name for name in possible if sum(_is_word(word, name) for word in words) >= WORD_SHARE * len(words)]
    return sorted(((name, scores[name]) for name in likely or possible), key=lambda each: -each[1])


def _is_word(word: bytes, name: str) -> bool:
    """Text in the wrong code page has rare characters, signs or Latin among its letters, and capitals inside words."""
    letters = [each for each in word.decode(name, "replace") if not each.isascii()]
    if name in COMMON_LEADS:
        return all(len(code := each.encode(name, "replace")) == 2 and code[0] in COMMON_LEADS[name] for each in letters)
    if name != FALLBACK and re.search(rb"[A-Za-z][\x80-\xff]|[\x80-\xff][A-Za-z]", word):
        return False
    text = "".join(letters).strip(QUOTES + "\u2013\u2014\u2116")
    is_cased_oddly = text[1:] not in (text[1:].lower(), text[1:].upper()) or (text[:1].islower() and text[1:].isupper())
    return not is_cased_oddly and all(unicodedata.category(each)[0] in "LM" for each in text)


def _is_western(words: list[bytes]) -> bool:
    """Accents stand among plain letters, and signs alone. A detector has too little to go on there."""
    votes = 0
    for word in (each.decode(FALLBACK, "replace") for each in words):
        n_plain, letters = len(re.findall("[A-Za-z]", word)), word.strip(QUOTES)
        is_word = letters.isalpha() and (letters[1:].islower() or letters.isupper()) and n_plain > 1
        votes += (len(word) - n_plain) * (1 if is_word or len(word) == 1 or 2 * n_plain > len(word) else -1)
    return votes >= 0
