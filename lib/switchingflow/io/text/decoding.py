"""From bytes to lines of text."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterable, Iterator

import chardet

# Logs have few distinct words, so chardet does better when the rarely used code pages are no candidates.
ENCODINGS = (
    "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 "
    "cp1256 cp874 koi8-r cp866 gb18030 big5 cp932 euc-jp cp949"
).split()
BOMS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
SAMPLE_BYTES = 2**14


def sample_of(content: bytes) -> bytes:
    """Picks the first lines that are not plain ASCII, since the others say nothing of the encoding."""
    if content.isascii() and b"\0" not in content:
        return b""
    return b"".join(line for line in content.splitlines(True) if not line.isascii() or b"\0" in line)[:SAMPLE_BYTES]


def encoding_of(sample: bytes) -> str:
    found = chardet.detect(sample, include_encodings=ENCODINGS, prefer_superset=True, compat_names=False)
    return found["encoding"] or "utf-8"


class LineDecoder:
    """It takes chunks, and not a stream, since Spark cuts a file at its line feed bytes."""

    def __init__(self, encoding: str) -> None:
        self._decoder = codecs.getincrementaldecoder(encoding)()
        self.sample = b""  # of all that it has read

    @property
    def has_failed(self) -> bool:
        """Says whether some bytes were not text in this encoding. They are kept, as escapes such as \\xe9."""
        return self._decoder.errors != "strict"

    def lines(self, chunks: Iterable[bytes]) -> Iterator[list[str]]:
        """Yields runs of lines without their ends. Each chunk must end with a line feed byte, or end the file."""
        newlines, pending = io.IncrementalNewlineDecoder(None, translate=True), ""
        for chunk in chunks:
            *lines, pending = (pending + newlines.decode(self._text(chunk))).split("\n")
            yield lines
        if pending:
            yield [pending]

    def _text(self, chunk: bytes) -> str:
        if len(self.sample) < SAMPLE_BYTES:
            self.sample += sample_of(chunk)
        try:
            return self._decoder.decode(chunk)
        except UnicodeDecodeError:
            self._decoder.errors = "backslashreplace"
            return self._decoder.decode(chunk)
