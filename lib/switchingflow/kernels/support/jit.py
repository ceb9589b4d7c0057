"""How kernels are compiled."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import numba
from numba.extending import register_jitable

from switchingflow.kernels.support.cache import Locator

# Reordering sums lets loops vectorise; infinities and NaNs keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """For Python to call. Compiles on first use, and caches the machine code if any safe folder is writable."""
    config: Any = numba.config
    usual, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{Locator.__module__}.{Locator.__name__}"
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except (RuntimeError, OSError):
        return numba.njit(**_OPTIONS, **options)(function)
    finally:
        config.CACHE_LOCATOR_CLASSES = usual


def inline(function: Callable[..., Any]) -> Any:
    """For kernels to call. It has no entry for Python, which would be compiled as one more copy of it.

    A callee that is not inlined exists in two differently optimised copies, and a fresh compile links another one
    than a load from the cache does. They round differently.
    """
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def inline_kernel(function: Callable[..., Any]) -> Any:
    """For both to call."""
    return kernel(function, forceinline=True)


def positions(names: Sequence[str]) -> Any:
    """A constant by which a kernel finds a column: positions(("a", "b")).b is 1."""
    return collections.namedtuple("Positions", names)(*range(len(names)))
