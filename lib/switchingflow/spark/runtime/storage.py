"""Files and folders on any file system that Spark can reach."""

from __future__ import annotations

import io
import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import unquote, urlparse

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from switchingflow.errors import UserError, first_cause
from switchingflow.io import compression
from switchingflow.io.formats import is_hidden
from switchingflow.spark.runtime import compat, internals

NO_CHECKSUMS = {"fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem", "fs.file.impl.disable.cache": "true"}


class Entry(NamedTuple):
    location: Location
    path: str  # without scheme and host
    size: int
    is_folder: bool


class _JavaFile(io.RawIOBase):
    """A Hadoop stream as a Python file, for small reads."""

    def __init__(self, org: Any, stream: Any, size: int) -> None:
        self._io, self._stream, self._size = org.apache.commons.io, stream, size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._stream.getPos() if self._size else 0

    def readinto(self, buffer: Any) -> int:
        content = self._io.IOUtils.toByteArray(self._io.input.BoundedInputStream(self._stream, len(buffer)))
        buffer[: len(content)] = content
        return len(content)

    def seek(self, offset: int, whence: int = 0) -> int:
        position = offset + (0, self._stream.getPos(), self._size)[whence]
        self._stream.seek(position)
        return position

    def close(self) -> None:
        if not self.closed:
            self._stream.close()
        super().close()


class Location:
    def __init__(self, spark: SparkSession, path: str) -> None:
        compat.refuse_connect(spark)
        self.spark, self._org = spark, internals.jvm(spark).org
        self._hadoop = self._org.apache.hadoop
        self._conf = internals.hadoop_conf(spark)
        try:
            # Hadoop takes what stands before a first colon for a scheme.
            given = self._hadoop.fs.Path("./" + path if re.match(r"[^/]*:(?!/)", path) else path)
            self._fs = given.getFileSystem(self._conf)
        except Exception as error:
            cause = (
                error.java_exception.getMessage() if isinstance(error, Py4JJavaError) else str(error).splitlines()[0]
            )
            raise UserError(f"Spark cannot reach {path}: {cause}") from None
        self._path = self._fs.makeQualified(given)
        self.is_local = self._path.toUri().getScheme() == "file"
        if self.is_local:
            # No .crc side files, which break when a user edits or copies, and on a colon in a name.
            self._fs = self._hadoop.fs.FileSystem.getLocal(self._conf).getRawFileSystem()

    def _at(self, path: Any) -> Location:
        other = object.__new__(Location)
        other.__dict__ = self.__dict__ | {"_path": path}
        return other

    def __truediv__(self, name: str) -> Location:
        return self._at(self._hadoop.fs.Path(self._path, self._hadoop.fs.Path(None, None, name)))

    def __str__(self) -> str:
        return self._path.toUri().getPath() if self.is_local else self._path.toString()

    @property
    def url(self) -> str:
        """For Spark's writers."""
        return self._path.toString()

    @property
    def pattern(self) -> str:
        """For Spark's readers, which take globs."""
        return "".join("\\" + character if character in "\\{}[]*?" else character for character in self.url)

    @property
    def name(self) -> str:
        return self._path.getName()

    @property
    def parent(self) -> Location:
        return self._at(self._path.getParent() or self._path)

    @property
    def plain_path(self) -> str:
        """The path without scheme and host; `plain_path_of` gives the same for the URIs that Spark reports."""
        return self._path.toUri().getPath()

    def holds(self, other: Location) -> bool:
        """Whether `other` is this or lies below it, links resolved."""
        mine, theirs = (str(Path(str(each)).resolve()) if each.is_local else each.url for each in (self, other))
        return (theirs + "/").startswith(mine.rstrip("/") + "/")

    def exists(self) -> bool:
        return self._fs.exists(self._path)

    def is_folder(self) -> bool:
        return self._fs.isDirectory(self._path)

    def modified(self) -> float:
        return self._fs.getFileStatus(self._path).getModificationTime() / 1000

    def children(self) -> list[Location]:
        return [self._at(status.getPath()) for status in self._fs.listStatus(self._path)] if self.is_folder() else []

    def matches(self) -> list[Location]:
        """This path if it exists, else what it matches as a glob."""
        if self.exists():
            return [self]
        try:
            return [self._at(status.getPath()) for status in self._fs.globStatus(self._path) or []]
        except Exception:  # Hadoop's own expansion stumbles over a colon in any name that it passes
            fits = self._hadoop.fs.GlobFilter(self.name)
            return [each for folder in self.parent.matches() for each in folder.children() if fits.accept(each._path)]

    def _entry(self, status: Any) -> Entry:
        found = self._at(status.getPath())
        return Entry(found, found.plain_path, status.getLen(), status.isDirectory())

    def entry(self) -> Entry:
        return self._entry(self._fs.getFileStatus(self._path))

    def entries(self) -> list[Entry]:
        return [self._entry(status) for status in self._fs.listStatus(self._path)] if self.is_folder() else []

    def data_files(self) -> Iterator[tuple[Location, int]]:
        """The files in this folder or below with their sizes, without those that Spark takes for hidden."""
        for entry in self.entries():
            if not is_hidden(entry.location.name):
                yield from entry.location.data_files() if entry.is_folder else [(entry.location, entry.size)]

    def in_java(self) -> tuple[Any, Any, Any]:
        """The `org` package, and the path and configuration to give to a library in it."""
        conf = self._conf
        if self.is_local and ":" in self.plain_path:
            conf = self._hadoop.conf.Configuration(conf)
            for key, value in NO_CHECKSUMS.items():
                conf.set(key, value)
        return self._org, self._path, conf

    def open(self) -> BinaryIO:
        try:
            if self.is_local:
                return open(self.plain_path, "rb")
            return io.BufferedReader(_JavaFile(self._org, self._fs.open(self._path), self.entry().size), 2**16)
        except (OSError, Py4JJavaError) as error:
            raise UserError(f"cannot read {self}: {first_cause(error)}") from None

    def has_hadoop_codec(self) -> bool:
        """Whether it is compressed in one of Hadoop's own ways, which no first bytes tell."""
        if not self.name.endswith((".deflate", ".snappy", ".lz4")):
            return False
        with self.open() as file:
            return not compression.compression_of(file.read(16))

    def head(self, n_bytes: int) -> bytes:
        """The first bytes, decompressed."""
        if not self.has_hadoop_codec():
            with self.open() as file, compression.unpacked(file, str(self)) as stream:
                return stream.read(n_bytes)
        codec = self._hadoop.io.compress.CompressionCodecFactory(self._conf).getCodec(self._path)
        try:
            with io.BufferedReader(_JavaFile(self._org, codec.createInputStream(self._fs.open(self._path)), 0)) as file:
                return file.read(n_bytes)
        except Py4JJavaError as error:
            raise UserError(f"cannot read {self}: {first_cause(error)}") from None

    def read(self) -> bytes:
        if self.is_local:
            return Path(self.plain_path).read_bytes()
        # Through a local file, since py4j is slow with large arrays.
        with tempfile.TemporaryDirectory() as folder:
            local = Path(folder, "file")
            self._fs.copyToLocalFile(False, self._path, self._hadoop.fs.Path(local.as_uri()), True)
            return local.read_bytes()

    def write(self, content: bytes) -> None:
        with tempfile.NamedTemporaryFile() as local:
            local.write(content)
            local.flush()
            self._fs.copyFromLocalFile(False, True, self._hadoop.fs.Path(Path(local.name).as_uri()), self._path)

    def read_json(self) -> Any:
        return json.loads(self.read())

    def write_json(self, value: Any) -> None:
        self.write(json.dumps(value, indent=2, ensure_ascii=False).encode() + b"\n")

    def create_new(self) -> bool:
        """Creates an empty file, unless there is one."""
        try:
            self._fs.create(self._path, False).close()
        except Py4JJavaError:
            if not self.exists():
                raise
            return False
        return True

    def make_folder(self) -> None:
        try:
            made = self._fs.mkdirs(self._path)
        except Py4JJavaError:
            made = False
        if not made:
            raise UserError(f"cannot create the folder {self}; check the path and its permissions")

    def move_to(self, target: Location) -> None:
        # Hadoop would move the source inside an existing folder.
        if target.exists() or not self._fs.rename(self._path, target._path):
            raise OSError(f"cannot rename {self} to {target}")

    def delete(self) -> None:
        self._fs.delete(self._path, True)


def plain_path_of(uri: str) -> str:
    return unquote(urlparse(uri).path)
