"""Bytes to lines of text."""

from __future__ import annotations

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator

from switchingflow.errors import UserError

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
FALLBACK = "cp1252"
SAMPLE_BYTES, SAMPLE_LINES = 4096, 1000


def encoding_of(head: bytes, given: str | None) -> str | None:
    """None means UTF-8, with the fallback for bytes that are not."""
    for mark, name in _BOMS:
        if head.startswith(mark):
            return name
    if given:
        return given
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) * 8 > len(head[:400]):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def foreign_words(content: bytes) -> list[bytes]:
    """The distinct words with bytes beyond ASCII."""
    words = dict.fromkeys(re.findall(rb"(?:[\x81-\xfe][@-{}~]|[A-Za-z\x80-\xff])+", content))
    return [word for word in words if not word.isascii()]


def undecodable(content: bytes) -> bytes:
    """A sample of the words, if most of those beyond ASCII are not UTF-8. Else the text is UTF-8 with some damage."""
    if content.isascii() or "\ufffd" not in content.decode(errors="replace"):
        return b""
    lines = (line for line in content.splitlines() if not line.isascii())
    words = foreign_words(b"\n".join(itertools.islice(lines, SAMPLE_LINES)))
    if 2 * sum("\ufffd" in word.decode(errors="replace") for word in words) <= len(words):
        return b""
    sample = b" ".join(words)
    return sample if len(sample) <= SAMPLE_BYTES else sample[:SAMPLE_BYTES].rpartition(b" ")[0]


class LineDecoder:
    def __init__(self, encoding: str | None, path: str) -> None:
        self.encoding, self.path = encoding, path
        self.foreign = b""  # a sample of what was read with the fallback

    def lines(self, chunks: Iterable[bytes]) -> Iterator[list[str]]:
        """Runs of lines without their ends. Each chunk must end with a line feed byte, or end the file."""
        decode = codecs.getincrementaldecoder(self.encoding)().decode if self.encoding else self._utf8_or_fallback
        pending, first = "", True
        for chunk in chunks:
            try:
                text = pending + decode(chunk)
            except UnicodeError as error:
                raise UserError(
                    f"{self.path} is not {self.encoding} text ({error}); name its encoding with --encoding"
                ) from None
            if first:
                text, first = text.removeprefix("\ufeff"), not text
            held = "\r" if text.endswith("\r") else ""  # its line feed may be in the next chunk
            *lines, pending = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n").split("\n")
            pending += held
            yield lines
        if pending:
            yield [pending.removesuffix("\r")]

    def _utf8_or_fallback(self, chunk: bytes) -> str:
        try:
            return chunk.decode()
        except UnicodeDecodeError:
            if len(self.foreign) < SAMPLE_BYTES:
                self.foreign += undecodable(chunk) + b" "
            return chunk.decode(errors="switchingflow-fallback")


def _as_fallback(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode(FALLBACK, "ignore") or byte.decode("latin-1"), error.start + 1  # cp1252 leaves five undefined


codecs.register_error("switchingflow-fallback", _as_fallback)
