"""Whether an input fits this machine's memory. docs/sizing.md states the rule."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import Any

import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from switchingflow import cgroups
from switchingflow.errors import UserError
from switchingflow.io.files import compression
from switchingflow.io.files.formats import format_by_name
from switchingflow.io.files.locations import LocalLocation, Location

BASE_BYTES = 2**30  # the libraries, a model and the samples of a fit
ROW_BYTES = 200  # the working columns, and a fit's arrays
CELL_BYTES = 40  # a value of the input, which is held as read and as sorted
TEXT_FACTOR = 8  # a byte of text becomes lines, then columns, then rows to work on
PACKED_FACTOR = 10  # what gzip, a workbook or ORC usually saves on a log
HELD_FACTOR = 3  # a column is held as it was read, in one piece, and as rows of the output
PROBED_FILES, PROBED_ROWS, PROBED_BYTES = 16, 1000, 2**20


def available() -> int:
    return int(min(psutil.virtual_memory().available, cgroups.free_memory()))


def _head(file: Location) -> bytes:
    with file.open() as stream:
        return stream.read(16)


def _by_size(file: Location, size: int) -> int:
    if (head := _head(file)).startswith(b"PAR1"):
        with contextlib.suppress(pa.ArrowException, OSError):  # the reader says what is wrong with it
            footer = pq.read_metadata(str(file))
            unpacked = sum(footer.row_group(i).total_byte_size for i in range(footer.num_row_groups))
            return footer.num_rows * (ROW_BYTES + CELL_BYTES * footer.num_columns) + HELD_FACTOR * unpacked
    is_packed = compression.compression_of(head) or format_by_name(file.name) in ("orc", "xlsx")
    return size * TEXT_FACTOR * (PACKED_FACTOR if is_packed else 1)


def _by_content(file: Location, size: int) -> float:
    """Long text that recurs takes next to no room in a file, so only unpacking some of it shows its size."""
    with contextlib.suppress(pa.ArrowException, OSError, UserError, StopIteration):
        if (head := _head(file)).startswith(b"PAR1"):
            with pq.ParquetFile(str(file), buffer_size=PROBED_BYTES) as parquet:
                groups = {i * (parquet.num_row_groups - 1) // 2 for i in range(3 * bool(parquet.num_row_groups))}
                samples = [next(parquet.iter_batches(PROBED_ROWS, [each])) for each in groups]
                return _by_rows(parquet.metadata.num_rows, samples)
        if head.startswith(b"ORC"):
            import pyarrow.dataset

            orc = pyarrow.dataset.dataset(str(file), format="orc")
            return _by_rows(orc.count_rows(), [orc.head(PROBED_ROWS, batch_size=PROBED_ROWS, batch_readahead=0)])
        if compression.compression_of(head) and format_by_name(file.name) != "xlsx":
            with file.open() as packed, compression.unpacked(packed, str(file)) as stream:
                n_bytes = 0
                while n_bytes < 64 * PROBED_BYTES and (block := stream.read(PROBED_BYTES)):
                    n_bytes += len(block)
                    if n_bytes > 4 * PROBED_BYTES and n_bytes < PACKED_FACTOR * packed.tell() / 4:
                        break  # it packs no better than usual
                return TEXT_FACTOR * size * n_bytes / max(packed.tell(), 1)
    return 0


def _by_rows(n_rows: int, samples: list[Any]) -> float:
    row_bytes = sum(each.nbytes for each in samples) / max(sum(map(len, samples)), 1)
    return n_rows * (ROW_BYTES + HELD_FACTOR * row_bytes)


def needed(paths: Iterable[str]) -> int:
    roots = [root for path in sorted(set(paths)) for root in LocalLocation(path).matches()]
    files = [
        each for root in roots for each in (root.data_files() if root.is_folder() else [(root, root.entry().size)])
    ]
    sizes = [_by_size(*each) for each in files]
    probed = range(0, len(files), len(files) // PROBED_FILES + 1)
    factor = sum(max(_by_content(*files[i]), sizes[i]) for i in probed) / max(sum(sizes[i] for i in probed), 1)
    return BASE_BYTES + int(max(factor, 1) * sum(sizes))
