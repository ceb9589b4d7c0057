"""Files and folders on any file system that Spark can reach."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from switchingflow.errors import UserError
from switchingflow.spark.runtime import compat, internals


class Location:
    def __init__(self, spark: SparkSession, path: str) -> None:
        compat.refuse_connect(spark)
        self.spark, self._hadoop = spark, internals.jvm(spark).org.apache.hadoop
        self._conf = internals.hadoop_conf(spark)
        try:
            given = self._hadoop.fs.Path(path)
            self._fs = given.getFileSystem(self._conf)
        except Exception as error:
            cause = (
                error.java_exception.getMessage() if isinstance(error, Py4JJavaError) else str(error).splitlines()[0]
            )
            raise UserError(f"Spark cannot reach {path}: {cause}") from None
        self._path = self._fs.makeQualified(given)
        self.is_local = self._path.toUri().getScheme() == "file"
        if self.is_local:
            self._fs = self._fs.getRawFileSystem()  # no .crc side files, which break when a user edits or copies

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
        return (
            [self]
            if self.exists()
            else [self._at(status.getPath()) for status in self._fs.globStatus(self._path) or []]
        )

    def data_files(self) -> Iterator[tuple[Location, int]]:
        """The files here or below with their sizes, without those that Spark takes for hidden."""
        for status in self._fs.listStatus(self._path):
            child = self._at(status.getPath())
            name = child.name
            if not (name.startswith(".") or (name.startswith("_") and "=" not in name)):
                yield from child.data_files() if status.isDirectory() else [(child, status.getLen())]

    def head(self, n_bytes: int) -> bytes:
        """The first bytes, decompressed if the name says so."""
        codec = self._hadoop.io.compress.CompressionCodecFactory(self._conf).getCodec(self._path)
        stream = self._fs.open(self._path)
        try:
            return bytes((codec.createInputStream(stream) if codec else stream).readNBytes(n_bytes))
        except Py4JJavaError as error:
            raise UserError(f"cannot read {self}: {error.java_exception.getMessage()}") from None
        finally:
            stream.close()

    def read(self) -> bytes:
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
