"""Memory that has been freed, but that the allocators still hold."""

import ctypes
import platform

import pyarrow as pa


def return_memory() -> None:
    """To the system. Each thread's allocator otherwise keeps the most that it ever had."""
    pa.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
