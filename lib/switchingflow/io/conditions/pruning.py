"""Leaves out the files whose KEY=VALUE folders meet no condition, so that a day's job never opens another day's."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from switchingflow.errors import UserError
from switchingflow.io.conditions.mistakes import Mistake
from switchingflow.io.files.listing import File, Listing
from switchingflow.io.files.partitions import folder_columns
from switchingflow.io.text.plans import HEAD_BYTES, LateFacts, plans_of
from switchingflow.options import ReadSettings


def may_match(partitions: pa.Table, settings: ReadSettings, needed: Sequence[str]) -> np.ndarray:
    """Says of each row of partition values whether its file can hold a row that meets one of the conditions."""
    conditions = [getattr(settings, option) for option in needed]
    keys = [key.lower() for key in partitions.column_names]
    if conditions and all(any(key in condition.lower() for key in keys) for condition in conditions):
        from switchingflow.io.conditions import sql, syntax  # its libraries are slow to import

        # What is wrong with a condition is said when it is applied to the rows.
        with contextlib.suppress(UserError, Mistake, RecursionError):
            syntax.check_escapes(" ".join(conditions))
            trees = [syntax.on_columns(syntax.parsed(condition), keys) for condition in conditions]
            return np.logical_or.reduce([sql.Query(partitions, settings.time_zone, "").holds(tree) for tree in trees])
    return np.ones(len(partitions), bool)


def needed_files(listing: Listing, kind: str, settings: ReadSettings, needed: Sequence[str]) -> list[File]:
    if kind in ("seq", "xlsx"):  # their files are not read one by one
        return listing.files
    kept: set[str] = set()
    for group in listing.by_layout(listing.files):
        folders = pa.table(folder_columns(listing, group, settings.time_zone))
        is_needed = may_match(folders, settings, needed)
        if not is_needed.all() and kind not in ("parquet", "orc"):
            own = _own_columns(listing, group[int(is_needed.argmax())], kind, settings, folders.column_names)
            is_needed = may_match(folders.drop_columns(own), settings, needed) if own else is_needed
        kept.update(file.path for file in (itertools.compress(group, is_needed) if folders.num_columns else group))
    return [file for file in listing.files if file.path in kept]


def _own_columns(listing: Listing, file: File, kind: str, settings: ReadSettings, keys: list[str]) -> list[str]:
    """A text file's own column overrules a folder of its name, which then says nothing of the rows."""
    try:
        plan = plans_of(dataclasses.replace(listing, files=[file], skipped=[]), kind, settings, LateFacts({}, {})).get(
            file.path
        )
        if plan and plan.dialect:
            return [key for key in keys if key.casefold() in map(str.casefold, plan.dialect.names)]
        head = file.location.head(HEAD_BYTES).replace(b"\0", b"").decode(errors="replace")
    except UserError:  # if the file is needed, reading it says why
        return []
    return [key for key in keys if re.search(rf'(?i)"{re.escape(key)}"\s*:|key="{re.escape(key)}"', head)]
