"""Reads the last finished run of an output or of one partition, also while a swap is under way or after it crashed."""

from __future__ import annotations

import json
import re
from typing import Any

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.table import ParquetTable
from switchingflow.store.swapping import SUMMARY, last_whole


class Committed:
    """All that it gives belongs to the run of its `summary`, which is None if no run has finished."""

    def __init__(self, output: Location, partition: str | None = None) -> None:
        self.output, self.partition = output, partition
        self._target = output / "summary" / partition if partition else output
        self._content = self._read_summary()
        try:
            self.summary: dict[str, Any] | None = None if self._content is None else json.loads(self._content)
        except ValueError:
            raise UserError(f"{self._target / SUMMARY} is damaged; delete that output and run the job again") from None

    def _read_summary(self) -> bytes | None:
        # A summary is in its place only while its run is whole, so the journal matters only if it is not there.
        for places in (lambda: [self._target], lambda: last_whole(self._target), lambda: [self._target]):
            for place in places():
                try:
                    return (place / SUMMARY).read()
                except (FileNotFoundError, NotADirectoryError):
                    continue
        return None

    def places(self, name: str) -> list[Location]:
        """Returns the folders that hold this table's files between them: one, or none if there is no such table."""
        if (self._target / SUMMARY).exists():
            found = [self.output / name / self.partition if self.partition else self.output / name]
        elif self.partition:
            found = last_whole(self._target, name)
        else:
            found = [place / name for place in last_whole(self._target)]
        return [place for place in found if place.exists()]

    def table(self, name: str) -> ParquetTable | None:
        places = self.places(name)
        files = {file.name: file for place in reversed(places) for file, _ in place.data_files()}
        if self._read_summary() != self._content:
            raise UserError(f"the results in {self.output} were replaced after they were opened; open them again")
        if not places:
            return None
        # No two jobs give a file the same name, so a later swap makes these unreadable, and never another run's.
        table = ParquetTable(places[0], files)
        if files:
            table.files = [files[name] for name in sorted(files)]
        return table


def natural(name: str) -> str:
    """Returns a key that puts day=9 before day=10."""
    return re.sub(r"\d+", lambda digits: digits.group().zfill(20), name)


def partitions(output: Location, last: str | None = None) -> list[str]:
    """Their names in order, up to the one named. It takes one listing, and a name may have no finished run."""
    found = (re.fullmatch(r"\.(.*)\.replaced|(.*)", each.name, re.DOTALL) for each in (output / "summary").children())
    names = {name for each in found if each and "=" in (name := each[1] or each[2] or "") and name[0].isalpha()}
    return sorted((name for name in names if not last or natural(name) <= natural(last)), key=natural)
