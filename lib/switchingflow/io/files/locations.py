"""Files and folders, as all that reads logs or stores results sees them. Spark adds those of Hadoop's file systems."""

from __future__ import annotations

import contextlib
import fnmatch
import json
import os
import re
import shutil
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self
from urllib.parse import unquote, urlparse

from switchingflow.errors import NeedsSpark, UserError, first_cause
from switchingflow.io.files import compression
from switchingflow.io.files.formats import is_hidden

SCHEME = re.compile(r"([A-Za-z][\w+.-]+):/")  # one letter is a Windows drive


class Entry(NamedTuple):
    location: Location
    path: str  # without scheme and host
    size: int
    is_folder: bool


class Location(ABC):
    """A path on some file system. `str` gives it as a user would type it."""

    is_local: bool
    is_object_store = False  # where a file appears whole, but a rename copies files one by one

    @abstractmethod
    def resolve(self, path: str) -> Location:
        """Another path, as a user gave it, reached by the same engine."""

    @abstractmethod
    def __truediv__(self, name: str) -> Self: ...

    @property
    @abstractmethod
    def url(self) -> str:
        """With its scheme, as Spark's writers take it."""

    @property
    @abstractmethod
    def plain_path(self) -> str:
        """The path without scheme and host; `plain_path_of` gives the same for the URIs that Spark reports."""

    @property
    @abstractmethod
    def parent(self) -> Self: ...

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def modified(self) -> float:
        """In seconds since the epoch. Like `read`, it raises FileNotFoundError."""

    @abstractmethod
    def children(self) -> list[Self]:
        """None for a file, or for a path that does not exist."""

    @abstractmethod
    def matches(self) -> list[Self]:
        """This path if it exists, else what it matches as a glob."""

    @abstractmethod
    def entry(self) -> Entry: ...

    @abstractmethod
    def open(self) -> BinaryIO: ...

    @abstractmethod
    def read(self) -> bytes: ...

    @abstractmethod
    def write(self, content: bytes) -> None:
        """Also makes the folders above it."""

    @abstractmethod
    def make_folder(self) -> None: ...

    @abstractmethod
    def move_to(self, target: Location) -> None:
        """The target must not exist. Also makes the folders above it."""

    @abstractmethod
    def delete(self) -> None:
        """A file, or a folder with all that it holds, if there is one."""

    @abstractmethod
    def delete_if_empty(self) -> None:
        """Never takes a file along that another process puts there meanwhile."""

    def __str__(self) -> str:
        return self.plain_path if self.is_local else self.url

    @property
    def name(self) -> str:
        return self.plain_path.rpartition("/")[2]

    @property
    def pattern(self) -> str:
        """For Spark's readers, which take globs."""
        return "".join("\\" + character if character in "\\{}[]*?" else character for character in self.url)

    def holds(self, other: Location) -> bool:
        """Whether `other` is this or lies below it, links resolved."""
        mine, theirs = (Path(str(each)).resolve().as_posix() if each.is_local else each.url for each in (self, other))
        return (theirs + "/").startswith(mine.rstrip("/") + "/")

    def entries(self) -> list[Entry]:
        return [child.entry() for child in self.children()]

    def listed_at_once(self) -> Self:
        """For a walk over all that lies below it. The `entries` of those folders may then be as they are now."""
        return self

    def data_files(self) -> Iterator[tuple[Location, int]]:
        """The files in this folder or below with their sizes, without those that Spark takes for hidden."""
        for entry in self.entries():
            if not is_hidden(entry.location.name):
                yield from entry.location.data_files() if entry.is_folder else [(entry.location, entry.size)]

    def crc32_of(self, files: Sequence[tuple[Location, int]]) -> list[int]:
        """Of each of these `data_files`."""

        def crc32(file: Location) -> int:
            return zlib.crc32(file.read())

        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(crc32, (file for file, _ in files)))

    def has_hadoop_codec(self) -> bool:
        """Whether it is compressed in one of Hadoop's own ways, which no first bytes tell."""
        if not self.name.endswith((".deflate", ".snappy", ".lz4")):
            return False
        with self.open() as file:
            return not compression.compression_of(file.read(16))

    def head(self, n_bytes: int) -> bytes:
        """The first bytes, decompressed."""
        if self.has_hadoop_codec():
            raise NeedsSpark(f"{self} is compressed in one of Hadoop's own formats")
        with self.open() as file, compression.unpacked(file, str(self)) as stream:
            return stream.read(n_bytes)

    def read_json(self) -> Any:
        return json.loads(self.read())

    def write_json(self, value: Any) -> None:
        self.write(json.dumps(value, indent=2, ensure_ascii=False).encode() + b"\n")


class LocalLocation(Location):
    """On this machine's disks, with no Java. Paths and globs mean what they do to Hadoop."""

    is_local = True

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if is_remote(path := os.fspath(path)):
            raise NeedsSpark(f"{path} is not on a local disk")
        self.path = Path(os.path.abspath(re.sub(r"^file:(//[^/]*)?(?=/)", "", path)))

    def resolve(self, path: str) -> LocalLocation:
        return LocalLocation(path)

    def __truediv__(self, name: str) -> Self:
        return type(self)(self.path / name)

    @property
    def url(self) -> str:
        return "file:/" + self.plain_path.removeprefix("/")

    @property
    def plain_path(self) -> str:
        return self.path.as_posix()

    @property
    def parent(self) -> Self:
        return type(self)(self.path.parent)

    def exists(self) -> bool:
        return os.path.exists(self.path)

    def is_folder(self) -> bool:
        return os.path.isdir(self.path)

    def modified(self) -> float:
        return self.path.stat().st_mtime

    def children(self) -> list[Self]:
        try:
            names = sorted(os.listdir(self.path)) if self.is_folder() else []
        except OSError as error:
            raise UserError(f"cannot list {self}: {error.strerror}") from None
        return [child for name in names if (child := self / name).exists()]

    def matches(self) -> list[Self]:
        if self.exists():
            return [self]
        found = {
            child.path: child
            for each in map(type(self), _alternatives(self.plain_path))
            for folder in each.parent.matches()
            for child in folder.children()
            if fnmatch.fnmatchcase(child.name, re.sub(r"\\(.)", r"[\1]", each.name.replace("[^", "[!")))
        }
        return [found[path] for path in sorted(found)]

    def entry(self) -> Entry:
        return Entry(self, self.plain_path, self.path.stat().st_size, self.is_folder())

    def open(self) -> BinaryIO:
        try:
            return self.path.open("rb")
        except OSError as error:
            raise UserError(f"cannot read {self}: {first_cause(error)}") from None

    def read(self) -> bytes:
        return self.path.read_bytes()

    def write(self, content: bytes) -> None:
        self.parent.make_folder()
        try:
            self.path.write_bytes(content)
        except OSError as error:
            error.filename = str(self)  # a full disk names none
            raise

    def make_folder(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"cannot create the folder {self}: {error.strerror}") from None

    def move_to(self, target: Location) -> None:
        if target.exists():
            raise OSError(f"cannot rename {self} to {target}")
        target.parent.make_folder()
        shutil.move(self.path, target.plain_path)

    def delete(self) -> None:
        if self.is_folder() and not self.path.is_symlink():
            shutil.rmtree(self.path)
        elif os.path.lexists(self.path):
            self.path.unlink(missing_ok=True)

    def delete_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            self.path.rmdir()


def _alternatives(glob: str) -> list[str]:
    """{a,b}.csv is a.csv and b.csv."""
    if not (braces := re.search(r"(?<!\\)\{([^{}]*)\}", glob)):
        return [glob]
    choices = (glob[: braces.start()] + choice + glob[braces.end() :] for choice in braces.group(1).split(","))
    return [each for choice in choices for each in _alternatives(choice)]


def is_remote(path: str) -> bool:
    return bool((scheme := SCHEME.match(path)) and scheme.group(1) != "file")


def plain_path_of(uri: str) -> str:
    return unquote(urlparse(uri).path)
