"""Where compiled kernels are kept, and when they are stale.

numba alone watches only a kernel's own file, and cannot cache from a zip without a home folder.
"""

from __future__ import annotations

import ast
import functools
import hashlib
import importlib.util
import os
import re
import stat
import tempfile
from collections.abc import Callable
from typing import Any

import numba


@functools.cache
def _source(module: str) -> str:
    """Empty for a name that is no module."""
    try:
        spec = importlib.util.find_spec(module)
    except ModuleNotFoundError:
        return ""
    loader: Any = spec and spec.loader
    return (loader and loader.get_source(module)) or ""


@functools.cache
def _imports(module: str) -> set[str]:
    """The modules of its own package that a module imports from."""
    package, found = module.partition(".")[0] + ".", set()
    header = re.split(r"^(?:@|def |class )", _source(module), maxsplit=1, flags=re.MULTILINE)[0]  # quicker to parse
    for node in ast.parse(header).body:
        if isinstance(node, ast.ImportFrom) and node.module and node.module.startswith(package):
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return {name for name in found if _source(name)}


@functools.cache
def digest(module: str) -> str:
    """Changes with the module's text, and with that of all it could inline or take a constant from."""
    seen, pending = set(), {module}
    while pending:
        seen.add(name := pending.pop())
        pending |= _imports(name) - seen
    return hashlib.sha256("\0".join(map(_source, sorted(seen))).encode()).hexdigest()[:16]


def _private_folder() -> str | None:
    """A folder of this user's alone, since numba runs what it finds there."""
    folder = os.path.join(tempfile.gettempdir(), f"switchingflow-kernels-{os.getuid()}")
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        found = os.lstat(folder)
    except OSError:
        return None
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077
    return folder if private else None


class Locator:
    """What numba asks of a cache locator."""

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self._stamp, self._line = digest(function.__module__), function.__code__.co_firstlineno
        self._folder = os.path.join(folder, f"{function.__module__}-{self._stamp}")
        self._py_file = function.__code__.co_filename  # numba names it in warnings

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Locator | None:
        home = os.path.dirname(file)
        # Executors often have a read-only install or a zip, and no home folder.
        beside = os.path.join(home, "__pycache__") if os.path.isdir(home) and os.access(home, os.W_OK) else None
        folder = numba.config.CACHE_DIR or beside or _private_folder()  # type: ignore[attr-defined]
        if not folder:
            return None
        locator = cls(folder, function)
        locator.ensure_cache_path()
        return locator

    def ensure_cache_path(self) -> None:
        os.makedirs(self._folder, exist_ok=True)
        tempfile.TemporaryFile(dir=self._folder).close()

    def get_cache_path(self) -> str:
        return self._folder

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return str(self._line)
