"""How kernels are compiled."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import numba

from switchingflow.kernels.support.cache import Locator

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
    config: Any = numba.config
    usual, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{Locator.__module__}.{Locator.__name__}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):
        return numba.njit(**_OPTIONS)(function)
    finally:
        config.CACHE_LOCATOR_CLASSES = usual


def inline(function: Callable[..., Any]) -> Any:
    """A helper that only kernels call, and that needs no cache of its own."""
    return numba.njit(**_OPTIONS)(function)


def positions(names: Sequence[str]) -> Any:
    """A constant by which a kernel finds a column: positions(("a", "b")).b is 1."""
    return collections.namedtuple("Positions", names)(*range(len(names)))
