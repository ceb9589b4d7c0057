"""Excel and OpenDocument workbooks as tables of text."""

from __future__ import annotations

import datetime
import io
import zipfile
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from switchingflow.errors import UserError
from switchingflow.io.files.listing import Listing
from switchingflow.io.tables.columns import FILE, PROBLEM, RAW, ROW, SPLIT
from switchingflow.io.text import dialect

MOST_BYTES, MOST_UNPACKED_BYTES = 100 * 2**20, 1000 * 2**20
REMEDY = "save it as CSV"


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str(cell).lower() if isinstance(cell, bool) else str(cell)


def _cells(book: CalamineWorkbook, sheet: str, name: str) -> list[list[Any]]:
    try:
        return book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    except BaseException as error:  # Rust's panics are no Exception
        if not isinstance(error, OverflowError) and type(error).__name__ != "PanicException":
            raise
        raise UserError(
            f"the sheet {sheet!r} of {name} has a cell that is formatted as a duration or a date and is too large to "
            f"be one; format it as a number, or {REMEDY}"
        ) from None


def _sheets(content: bytes, name: str, wanted: list[str], warnings: list[str]) -> dict[str, list[list[str]]]:
    """Those with content. A hidden one is most often a copy, so it counts only if no other has the columns."""
    try:
        if content.startswith(b"PK"):
            unpacked = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(content)).infolist())
            if unpacked > MOST_UNPACKED_BYTES:
                raise UserError(f"{name} unpacks to more than {MOST_UNPACKED_BYTES // 2**20:,} MB, the limit; {REMEDY}")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        hidden = [each.name for each in book.sheets_metadata if each.visible != SheetVisibleEnum.Visible]
        found = _filled(book, [sheet for sheet in book.sheet_names if sheet not in hidden], name)
        is_numbered = all(each.isdecimal() for each in wanted)
        if not any(is_numbered or _header_row(rows, wanted) is not None for rows in found.values()):
            return found | _filled(book, hidden, name)
    except (CalamineError, zipfile.BadZipFile, NotImplementedError) as error:
        raise UserError(f"cannot read {name} as a workbook: {error}") from None
    if hidden:
        warnings.append(f"the hidden sheets of {name} were not read: {', '.join(map(repr, hidden))}")
    return found


def _filled(book: CalamineWorkbook, sheets: list[str], name: str) -> dict[str, list[list[str]]]:
    texts = {sheet: (list(map(_text, row)) for row in _cells(book, sheet, name)) for sheet in sheets}
    filled = {sheet: [row for row in rows if any(map(str.strip, row))] for sheet, rows in texts.items()}
    return {sheet: rows for sheet, rows in filled.items() if rows}


def _header_row(rows: list[list[str]], wanted: list[str]) -> int | None:
    found = (i for i, row in enumerate(rows[: dialect.LINES_TO_READ]) if all(dialect.holds(row, w) for w in wanted))
    return next(found, None)


def tables(content: bytes, name: str, wanted: list[str], warnings: list[str]) -> list[pa.Table]:
    """Every sheet that has the wanted columns, or else the longest."""
    sheets = _sheets(content, name, wanted, warnings)
    if not sheets:
        return []
    numbered = all(each.isdecimal() for each in wanted)
    headers = {sheet: row for sheet, rows in sheets.items() if (row := _header_row(rows, wanted)) is not None}
    if numbered or not headers:
        longest = max(sheets, key=lambda sheet: len(sheets[sheet]))
        widths = [sum(map(bool, row)) for row in sheets[longest][: dialect.LINES_TO_READ]]
        headers = {longest: -1 if numbered else widths.index(max(widths))}
    if left := [sheet for sheet in sheets if sheet not in headers]:
        warnings.append(f"of {name}, {', '.join(map(repr, headers))} was read and {', '.join(map(repr, left))} was not")
    elif len(headers) > 1:
        warnings.append(f"the sheets {', '.join(map(repr, headers))} of {name} were read as one log")
    return [_table(sheets[sheet], row) for sheet, row in headers.items()]


def _table(rows: list[list[str]], header_row: int) -> pa.Table:
    header, body = rows[header_row] if header_row >= 0 else None, rows[header_row + 1 :]
    names = dialect.distinct(header or [""] * len(rows[0]))
    columns = {name: [row[i] or None for row in body] for i, name in enumerate(names)}
    columns |= {PROBLEM: ["repeats the header" if row == header else None for row in body], RAW: [None] * len(body)}
    return pa.table({name: pa.array(values, pa.string()) for name, values in columns.items()})


def listed_tables(listing: Listing) -> list[pa.Table]:
    """Each sheet that is read, with its folders' columns and its place in file order."""
    found: list[pa.Table] = []
    for file in listing.files:
        if file.size > MOST_BYTES:
            raise UserError(f"{file.location} is over {MOST_BYTES // 2**20} MB, the limit for a workbook; {REMEDY}")
        for table in tables(file.location.read(), str(file.location), listing.wanted, listing.warnings):
            n, folders = len(table), file.folders(listing.base)[1]
            added = {key: pa.repeat(value, n) for key, value in folders.items() if key not in table.column_names}
            added |= {FILE: pa.repeat(len(found), n), SPLIT: pa.repeat(0, n), ROW: np.arange(n)}
            found.append(pa.table(dict(zip(table.column_names, table.columns)) | added))
    return found
