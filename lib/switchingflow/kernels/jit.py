"""How kernels are compiled and cached."""

import os
import stat
import tempfile
from collections.abc import Callable
from typing import Any

import numba

# Reordering sums lets loops vectorise; infinities and NaNs keep their meaning.
# A callee that is not inlined exists in two differently optimised copies, and a fresh compile links another one than
# a load from the cache does. They round differently, so every kernel is inlined into those that call it.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "forceinline": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles on first use, and caches the machine code if any safe folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):
        return numba.njit(**_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that only kernels call, and that needs no cache of its own."""
    return numba.njit(**_OPTIONS)(function)


def _cache_folder() -> str | None:
    """A folder of this user's alone, since numba runs what it finds there."""
    folder = os.path.join(tempfile.gettempdir(), f"switchingflow-kernels-{os.getuid()}")
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        found = os.lstat(folder)
    except OSError:
        return None
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077
    return folder if private else None


# Executors often have a read-only install and no home folder.
if not numba.config.CACHE_DIR and not os.access(os.path.dirname(__file__), os.W_OK):  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = _cache_folder() or ""  # type: ignore[attr-defined]
