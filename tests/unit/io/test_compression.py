import io
import struct
import zipfile
import zlib

import inflate64
import pytest

from switchingflow import UserError
from switchingflow.io.files.compression import unpacked

CONTENT = b"".join(b"u%d,%d\n" % (i % 97, i * i) for i in range(20_000))


def archive(method, crc):
    """zipfile writes no Deflate64, so the packed bytes are stored and the headers then say what they are."""
    deflater, file = inflate64.Deflater(), io.BytesIO()
    with zipfile.ZipFile(file, "w") as written:
        written.writestr("log.csv", deflater.deflate(CONTENT) + deflater.flush())
    content = bytearray(file.getvalue())
    for at in (8, content.rindex(b"PK\x01\x02") + 10):
        struct.pack_into("<H", content, at, method)
        struct.pack_into("<I", content, at + 6, crc)
        struct.pack_into("<I", content, at + 14, len(CONTENT))
    return io.BytesIO(content)


def test_a_deflate64_zip_is_read():
    with unpacked(archive(9, zlib.crc32(CONTENT)), "log.zip") as stream:
        assert stream.read(100_000) + stream.read() == CONTENT


@pytest.mark.parametrize(("method", "message"), [(9, "checksum"), (98, "unpack it first")])
def test_a_damaged_or_unknown_zip_is_the_users_error(method, message):
    with pytest.raises(UserError, match=message), unpacked(archive(method, 0), "log.zip") as stream:
        stream.read()
