"""Compressed files, told by their first bytes and not by their names."""

from __future__ import annotations

import bz2
import contextlib
import copy
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import pyarrow as pa

from switchingflow.errors import UserError

MARKS = {
    "gz": rb"\x1f\x8b",
    "bz2": rb"BZh\d(1AY&SY|\x17rE8P)",
    "zst": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
ENDING = re.compile(r"\.(gz|gzip|bz2|zst|zstd|lz4|xz|zip|deflate|snappy)$", re.IGNORECASE)
BLOCK_BYTES = 2**20
# Small, since a block is unpacked whole and may grow by a factor of thousands.
PACKED_BLOCK_BYTES = 2**12
DEFLATE_64 = 9  # its number in a zip


def compression_of(head: bytes) -> str | None:
    return next((name for name, mark in MARKS.items() if re.match(mark, head)), None)


class _KeptOpen:
    """Arrow closes a file that it has unpacked."""

    closed = False

    def __init__(self, file: BinaryIO) -> None:
        self.read = file.read

    def close(self) -> None:
        self.closed = True


@contextlib.contextmanager
def unpacked(file: BinaryIO, name: str) -> Iterator[Any]:
    """The content, as a stream. A damaged file is the user's error."""
    file.seek(0)
    kind = compression_of(file.read(16))
    file.seek(0)
    try:
        if kind == "zip":
            yield _only_member(zipfile.ZipFile(file), name)
        elif kind in ("zst", "lz4"):
            yield pa.CompressedInputStream(pa.PythonFile(_KeptOpen(file), "r"), "zstd" if kind == "zst" else kind)
        else:
            yield {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}[kind](file) if kind else file  # type: ignore[operator]
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise UserError(f"cannot read {name}: {error}") from None
    except NotImplementedError as error:
        raise UserError(f"cannot read the archive {name} ({error}); unpack it first") from None


def _only_member(archive: zipfile.ZipFile, name: str) -> Any:
    members = [each for each in archive.infolist() if not (each.is_dir() or each.filename.startswith("__MACOSX/"))]
    if len(members) != 1 or members[0].flag_bits & 1:
        cause = f"holds {len(members)} files" if len(members) != 1 else "needs a password"
        raise UserError(f"the archive {name} {cause}; unpack it first")
    if members[0].compress_type == DEFLATE_64:
        return io.BufferedReader(_Inflated(archive, members[0]))
    return archive.open(members[0])


class _Inflated(io.RawIOBase):
    """Windows packs large files with Deflate64, which Python's zipfile lacks."""

    def __init__(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
        import inflate64

        stored = copy.copy(member)
        stored.compress_type, stored.file_size = zipfile.ZIP_STORED, member.compress_size
        del stored.CRC  # it is that of the content
        self._packed, self._inflater = archive.open(stored), inflate64.Inflater()
        self._pending, self._crc, self._expected_crc = memoryview(b""), 0, member.CRC

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._pending:
            if not (block := self._packed.read(PACKED_BLOCK_BYTES)):
                if self._crc != self._expected_crc:
                    raise zipfile.BadZipFile("its checksum is wrong")
                return 0
            try:
                self._pending = memoryview(self._inflater.inflate(block))
            except ValueError as error:
                raise zipfile.BadZipFile(str(error)) from None
            self._crc = zlib.crc32(self._pending, self._crc)
        n = min(len(buffer), len(self._pending))
        buffer[:n], self._pending = self._pending[:n], self._pending[n:]
        return n


def check_size(file: BinaryIO, name: str, limit: int, remedy: str) -> None:
    """Unpacks without keeping, so a file past the limit is refused before any of it is parsed."""
    size = 0
    with unpacked(file, name) as stream:
        while block := stream.read(BLOCK_BYTES):
            if (size := size + len(block)) > limit:
                raise UserError(f"{name} holds more than {limit / 2**20:,.0f} MB, the limit for its format; {remedy}")


def byte_lines(stream: Any) -> Iterator[list[bytes]]:
    """Runs of lines, cut at line feed bytes as Spark's text source cuts them."""
    pending: list[bytes] = []
    while block := stream.read(BLOCK_BYTES):
        *lines, rest = block.split(b"\n")
        if lines:
            yield [b"".join([*pending, lines[0]]), *lines[1:]]
            pending = []
        pending.append(rest)
    if any(pending):
        yield [b"".join(pending)]
