"""Files and folders on any file system that Spark can reach."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, Self

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from switchingflow.engines.spark.runtime import internals
from switchingflow.errors import UserError, first_cause
from switchingflow.io.files.locations import Entry, Location, plain_path_of

NO_CHECKSUMS = {"fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem", "fs.file.impl.disable.cache": "true"}
ATOMIC_RENAMES = ("file", "hdfs", "viewfs", "webhdfs", "swebhdfs")  # any other scheme is taken for an object store
MOST_READ_AT_DRIVER = 32 * 2**20  # bytes to checksum, which take less time than starting a job
MOST_READ_IN_TASK = 512 * 2**20  # a task holds a file whole; the driver takes larger ones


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


@contextlib.contextmanager
def _missing_as_in_python(path: Location) -> Iterator[None]:
    try:
        yield
    except Py4JJavaError as error:
        if error.java_exception.getClass().getSimpleName() == "FileNotFoundException":
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path)) from None
        raise


class HadoopLocation(Location):
    listed_tree: Mapping[str, list[Entry]] = {}  # the entries of folders that were listed at once, by their paths

    def __init__(self, spark: SparkSession, path: str) -> None:
        self.spark, self._org, self._java = spark, internals.jvm(spark).org, internals.jvm(spark).java
        self._hadoop = self._org.apache.hadoop
        self._new_path = self._hadoop.fs.Path  # each dot, like each call, is a round trip to Java
        self._conf = internals.hadoop_conf(spark)
        try:
            # Hadoop takes what stands before a first colon for a scheme.
            given = self._new_path("./" + path if re.match(r"[^/]*:(?!/)", path) else path)
            self._fs = given.getFileSystem(self._conf)
        except Exception as error:
            cause = (
                error.java_exception.getMessage() if isinstance(error, Py4JJavaError) else str(error).splitlines()[0]
            )
            raise UserError(f"Spark cannot reach {path}: {cause}") from None
        self._path = self._fs.makeQualified(given)
        self.is_local = self._path.toUri().getScheme() == "file"
        self.is_object_store = self._path.toUri().getScheme() not in ATOMIC_RENAMES
        if self.is_local:
            # No .crc side files, which break when a user edits or copies, and on a colon in a name.
            self._fs = self._hadoop.fs.FileSystem.getLocal(self._conf).getRawFileSystem()

    def _at(self, path: Any) -> Self:
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__ | {"_path": path}
        other.__dict__.pop("_plain_path", None)
        return other

    def __truediv__(self, name: str) -> Self:
        return self._at(self._new_path(self._path, self._new_path(None, None, name)))

    def resolve(self, path: str) -> HadoopLocation:
        return HadoopLocation(self.spark, path)

    @property
    def url(self) -> str:
        return self._path.toString()

    @property
    def parent(self) -> Self:
        return self._at(self._path.getParent() or self._path)

    @property
    def plain_path(self) -> str:
        return self._plain_path

    @cached_property
    def _plain_path(self) -> str:
        return self._path.toUri().getPath()

    def exists(self) -> bool:
        """Some object stores, such as SeaweedFS, still list the folders of deleted files. Those do not count."""
        if not self.is_object_store:
            return self._fs.exists(self._path)
        with contextlib.suppress(FileNotFoundError), _missing_as_in_python(self):
            is_file = self._fs.getFileStatus(self._path).isFile()
            return is_file or self._fs.listFiles(self._path, True).hasNext() or not self._listed()
        return False

    def _listed(self) -> list[Any]:
        with contextlib.suppress(FileNotFoundError), _missing_as_in_python(self):
            found = list(self._fs.listStatus(self._path))
            return [] if len(found) == 1 and found[0].getPath().equals(self._path) else found  # a file lists itself
        return []

    def is_folder(self) -> bool:
        return self._fs.isDirectory(self._path)

    def modified(self) -> float:
        with _missing_as_in_python(self):
            return self._fs.getFileStatus(self._path).getModificationTime() / 1000

    def children(self) -> list[Self]:
        return [self._at(status.getPath()) for status in self._listed()]

    def matches(self) -> list[Self]:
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
        if self.listed_tree and self.plain_path in self.listed_tree:
            return self.listed_tree[self.plain_path]
        return [self._entry(status) for status in self._listed()]

    def listed_at_once(self) -> Self:
        """An object store gives a thousand files a request, where a walk takes a request for each folder."""
        if not self.is_object_store or not self.is_folder():
            return self
        root, files = self._at(self._path), self._fs.listFiles(self._path, True)
        tree: dict[str, list[Entry]] = {root.plain_path: []}
        root.listed_tree = tree
        while files.hasNext():
            entry = root._entry(files.next())
            while (above := entry.path.rpartition("/")[0] or "/") not in tree:
                tree[above] = [entry]
                entry = Entry(entry.location.parent, above, 0, True)
            tree[above].append(entry)
        return root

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

    def head(self, n_bytes: int) -> bytes:
        if not self.has_hadoop_codec():
            return super().head(n_bytes)
        codec = self._hadoop.io.compress.CompressionCodecFactory(self._conf).getCodec(self._path)
        try:
            with io.BufferedReader(_JavaFile(self._org, codec.createInputStream(self._fs.open(self._path)), 0)) as file:
                return file.read(n_bytes)
        except Py4JJavaError as error:
            raise UserError(f"cannot read {self}: {first_cause(error)}") from None

    def _on_disk(self, file: Path) -> Any:
        """From its parts: Hadoop would take the escapes of a URI for letters of the name."""
        return self._new_path("file", None, file.as_posix())

    def read(self) -> bytes:
        if self.is_local:
            return Path(self.plain_path).read_bytes()
        # Through a local file, since py4j is slow with large arrays.
        with tempfile.TemporaryDirectory() as folder, _missing_as_in_python(self):
            local, source = Path(folder, "file"), self._fs.open(self._path)
            self._hadoop.io.IOUtils.copyBytes(source, self._java.io.FileOutputStream(str(local)), 2**20, True)
            return local.read_bytes()

    def crc32_of(self, files: Sequence[tuple[Location, int]]) -> list[int]:
        in_tasks = [(file, size) for file, size in files if 0 < size <= MOST_READ_IN_TASK]
        if self.is_local or sum(size for _, size in in_tasks) <= MOST_READ_AT_DRIVER:
            return super().crc32_of(files)
        contents = self.spark.read.format("binaryFile").load([file.pattern for file, _ in in_tasks])
        rows = contents.select(F.input_file_name(), F.crc32("content")).collect()
        found = {plain_path_of(uri): crc for uri, crc in rows}
        others = [(file, size) for file, size in files if file.plain_path not in found]
        found |= dict(zip((file.plain_path for file, _ in others), super().crc32_of(others)))
        return [found[file.plain_path] for file, _ in files]

    def write(self, content: bytes) -> None:
        with tempfile.NamedTemporaryFile() as local:
            local.write(content)
            local.flush()
            self._fs.copyFromLocalFile(False, True, self._on_disk(Path(local.name)), self._path)

    def make_folder(self) -> None:
        try:
            made = self._fs.mkdirs(self._path)
        except Py4JJavaError:
            made = False
        if not made:
            raise UserError(f"cannot create the folder {self}; check the path and its permissions")

    def move_to(self, target: Location) -> None:
        assert isinstance(target, HadoopLocation)
        if self._fs.exists(target._path):  # Hadoop would move the source inside an existing folder
            if target.exists() or not self.is_folder():
                raise OSError(f"cannot rename {self} to {target}, which exists")
            for child in (each for each in self.children() if each.exists()):
                child.move_to(target / child.name)
            return self.delete()
        target.parent.make_folder()
        if not self._fs.rename(self._path, target._path):
            raise OSError(f"cannot rename {self} to {target}")

    def delete(self) -> None:
        self._fs.delete(self._path, True)

    def delete_if_empty(self) -> None:
        with contextlib.suppress(Py4JJavaError):
            if self.is_folder():
                self._fs.delete(self._path, False)
