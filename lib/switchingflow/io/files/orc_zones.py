"""The zone of the machine that wrote an ORC file. It is in each stripe's footer, which Arrow does not show."""

from __future__ import annotations

import zlib
import zoneinfo
from typing import Any, BinaryIO

import pyarrow as pa

from switchingflow.errors import NeedsSpark

# The numbers of fields in orc_proto.proto.
FOOTER_STRIPES = 3
STRIPE_OFFSET, STRIPE_INDEX_LENGTH, STRIPE_DATA_LENGTH, STRIPE_FOOTER_LENGTH = 1, 2, 3, 4
WRITER_ZONE = 3


def _varint(content: bytes, at: int) -> tuple[int, int]:
    end = next(i for i in range(at, len(content)) if content[i] < 128) + 1
    return sum((byte & 127) << 7 * i for i, byte in enumerate(content[at:end])), end


def _message(content: bytes) -> dict[int, Any]:
    """The first value of each field of a protocol buffer that holds only integers, text and messages."""
    found: dict[int, Any] = {}
    at = 0
    while at < len(content):
        tag, at = _varint(content, at)
        number, at = _varint(content, at)
        has_length = tag & 7 == 2
        found.setdefault(tag >> 3, content[at : at + number] if has_length else number)
        at += number * has_length
    return found


def _unpacked(content: bytes, codec: str) -> bytes:
    if codec == "UNCOMPRESSED" or not content:
        return content
    length, is_stored = divmod(int.from_bytes(content[:3], "little"), 2)
    chunk = content[3 : 3 + length]
    if is_stored:
        pass
    elif codec == "ZLIB":
        chunk = zlib.decompress(chunk, -zlib.MAX_WBITS)
    elif codec == "SNAPPY":
        chunk = pa.decompress(chunk, _varint(chunk, 0)[0], "snappy", asbytes=True)
    elif codec == "ZSTD":
        chunk = pa.CompressedInputStream(pa.BufferReader(chunk), "zstd").read()
    else:
        raise NeedsSpark(f"an ORC file that Spark wrote has times and is compressed with {codec}")
    return chunk + _unpacked(content[3 + length :], codec)


def writer_zone(stream: BinaryIO, file: Any) -> str:
    """`file` is Arrow's reader of the same stream."""

    def message(start: int, length: int) -> dict[int, Any]:
        stream.seek(start)
        return _message(_unpacked(stream.read(length), file.compression))

    if not file.nstripes:
        return "UTC"
    footer_end = file.file_length - 1 - file.file_postscript_length
    stripe = _message(message(footer_end - file.file_footer_length, file.file_footer_length)[FOOTER_STRIPES])
    start = sum(stripe.get(part, 0) for part in (STRIPE_OFFSET, STRIPE_INDEX_LENGTH, STRIPE_DATA_LENGTH))
    zone = message(start, stripe[STRIPE_FOOTER_LENGTH]).get(WRITER_ZONE, b"").decode() or "UTC"
    try:
        return zoneinfo.ZoneInfo(zone).key
    except (KeyError, ValueError, OSError):
        raise NeedsSpark(f"an ORC file was written in the zone {zone}, which only Java knows") from None
