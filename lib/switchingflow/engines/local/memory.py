"""Whether an input fits this machine's memory, from its files' sizes and footers. docs/sizing.md states the rule."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from switchingflow.io.files import compression
from switchingflow.io.files.formats import format_by_name
from switchingflow.io.files.locations import LocalLocation, Location

BASE_BYTES = 2**30  # the libraries, a model and the samples of a fit
ROW_BYTES = 200  # the working columns, and a fit's arrays
CELL_BYTES = 40  # a value of the input, which is held as read and as sorted
TEXT_FACTOR = 8  # a byte of text becomes lines, then columns, then rows to work on
PACKED_FACTOR = 10  # what gzip, a workbook or ORC usually saves on a log
# Containers of version 2 and version 1: the limit, which is often far below the machine's memory.
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    limits = [psutil.virtual_memory().available]
    for path in CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _needed_for(file: Location, size: int) -> int:
    with file.open() as stream:
        head = stream.read(16)
    if head.startswith(b"PAR1"):
        with contextlib.suppress(pa.ArrowException, OSError):  # the reader says what is wrong with it
            footer = pq.read_metadata(str(file))
            unpacked = sum(footer.row_group(i).total_byte_size for i in range(footer.num_row_groups))
            return footer.num_rows * (ROW_BYTES + CELL_BYTES * footer.num_columns) + 2 * unpacked
    is_packed = compression.compression_of(head) or format_by_name(file.name) in ("orc", "xlsx")
    return size * TEXT_FACTOR * (PACKED_FACTOR if is_packed else 1)


def needed(paths: Iterable[str]) -> int:
    roots = [root for path in set(paths) for root in LocalLocation(path).matches()]
    files = (
        each for root in roots for each in (root.data_files() if root.is_folder() else [(root, root.entry().size)])
    )
    return BASE_BYTES + sum(_needed_for(*each) for each in files)
