"""Checkpoints of a fit: each stage's states and progress, tied to the data and settings that made them."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from switchingflow import __version__
from switchingflow.data.corpus import Progress
from switchingflow.data.histories import Histories
from switchingflow.errors import UserError
from switchingflow.io.files import arrays
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings
from switchingflow.progress import log
from switchingflow.store.manifests import FORMAT


class Checkpoints:
    """<stage>/<number>/ holds states/ and arrays.parquet, and counts once its progress.json is there."""

    def __init__(self, folder: Location, given: Settings, engine: str, partitions: int) -> None:
        if given.restart:
            folder.delete()
        self._folder, self._seconds, self._saved_at = folder, given.checkpoint_seconds, time.monotonic()
        settings = dataclasses.asdict(given.fitting) | {"engine": engine}
        version = f"{__version__}, format {FORMAT}"  # another may lay out the blocks differently
        self._identity = {"version": version, "settings": settings, "partitions": partitions}
        self._found = (folder / "identity.json").read_json() if (folder / "identity.json").exists() else None
        if self._found:
            # States are stored by block, so a resumed fit keeps the blocks that it began with.
            self._identity["partitions"] = self._found["partitions"]
            changed = [name for name, value in settings.items() if self._found["settings"].get(name) != value]
            if changed or self._found["version"] != version:
                self._refuse(f"other settings ({', '.join(changed) or 'version'})")

    @property
    def partitions(self) -> int:
        return self._identity["partitions"]  # type: ignore[return-value]

    def bind(self, fingerprint: int) -> None:
        """Ties the checkpoints to the sum of `fingerprint_of` over the blocks."""
        self._identity["data"] = fingerprint = fingerprint % 2**64
        if self._found and self._found["data"] != fingerprint:
            self._refuse("other data")
        if self._found:
            log.info("resuming from the checkpoint in %s", self._folder)

    def _refuse(self, cause: str) -> None:
        raise UserError(
            f"the checkpoint in {self._folder} was made with {cause}; rerun as before to "
            "resume, or add --restart to discard it"
        )

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._seconds

    def _whole(self, stage: str) -> list[Location]:
        found = [child for child in (self._folder / stage).children() if (child / "progress.json").exists()]
        return sorted(found, key=lambda child: int(child.name))

    def save(self, stage: str, write_states: Callable[[Location], None] | None, progress: Progress) -> None:
        if not self._found:
            _write_whole(self._folder / "identity.json", self._identity)
            self._found = self._identity
        target = self._folder / stage / str(max((int(each.name) for each in self._whole(stage)), default=0) + 1)
        target.delete()
        if write_states:
            write_states(target / "states")
        numeric = {name: value for name, value in progress.items() if isinstance(value, np.ndarray)}
        (target / "arrays.parquet").write(arrays.to_parquet(numeric))
        _write_whole(target / "progress.json", {name: value for name, value in progress.items() if name not in numeric})
        self._saved_at = time.monotonic()

    def prune(self, stage: str) -> None:
        for older in self._whole(stage)[:-1]:
            (older / "progress.json").delete()
            older.delete()

    def load(self, stage: str) -> tuple[Location | None, Progress] | None:
        """Returns where the states are, if any were saved, and the progress."""
        if not self._found or not (whole := self._whole(stage)):
            return None
        latest = whole[-1]
        progress = (latest / "progress.json").read_json() | arrays.from_parquet((latest / "arrays.parquet").read())
        return latest / "states" if (latest / "states").exists() else None, progress


def fingerprint_of(block: Histories, _: None) -> int:
    """Changes with any user, action, time or order, but not with the partitioning."""
    lengths = np.diff(block.offsets)
    places = np.repeat(block.keys - block.offsets[:-1].astype(np.uint64), lengths) + np.arange(
        len(block.ids), dtype=np.uint64
    )
    others = block.attributes.sum(axis=1) + np.nan_to_num(block.values).view(np.int64).sum(axis=1)
    return int(((2 * places + 1) * (block.ids ^ block.times ^ others).view(np.uint64)).sum())


def _write_whole(target: Location, value: Any) -> None:
    partial = target.parent / f".{target.name}"
    partial.write_json(value)
    partial.move_to(target)
