"""Checkpoints of a fit: each stage's states and progress, tied to the data and settings that made them."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from pyspark import RDD

from switchingflow import __version__
from switchingflow.data.corpus import Progress
from switchingflow.errors import UserError
from switchingflow.io import arrays
from switchingflow.progress import log
from switchingflow.spark.runtime.storage import HadoopLocation


class Checkpoints:
    """<stage>/<number>/ holds states/ and arrays.parquet, and counts once its progress.json is there."""

    def __init__(self, folder: HadoopLocation, seconds: float, settings: dict[str, Any], partitions: int) -> None:
        self._folder, self._seconds, self._saved_at = folder, seconds, time.monotonic()
        self._identity = {"version": __version__, "settings": settings, "partitions": partitions}
        self._found = (folder / "identity.json").read_json() if (folder / "identity.json").exists() else None
        if self._found:
            # Notes are stored by block, so a resumed fit keeps the blocks that it began with.
            self._identity["partitions"] = self._found["partitions"]
            changed = [name for name, value in settings.items() if self._found["settings"].get(name) != value]
            if changed or self._found["version"] != __version__:
                self._refuse(f"other settings ({', '.join(changed) or 'version'})")

    @property
    def partitions(self) -> int:
        return self._identity["partitions"]  # type: ignore[return-value]

    def bind(self, fingerprint: int) -> None:
        self._identity["data"] = fingerprint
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

    def _whole(self, stage: str) -> list[HadoopLocation]:
        found = [child for child in (self._folder / stage).children() if (child / "progress.json").exists()]
        return sorted(found, key=lambda child: int(child.name))

    def save(self, stage: str, states: RDD[np.ndarray] | None, progress: Progress) -> None:
        if not self._found:
            _write_whole(self._folder / "identity.json", self._identity)
            self._found = self._identity
        target = self._folder / stage / str(max((int(each.name) for each in self._whole(stage)), default=0) + 1)
        target.delete()
        if states is not None:
            rows = states.mapPartitionsWithIndex(
                lambda index, blocks: ((index, *each.shape, each.tobytes()) for each in blocks)
            )
            self._folder.spark.createDataFrame(rows, "block int, events long, width int, states binary").write.parquet(
                (target / "states").url
            )
        numeric = {name: value for name, value in progress.items() if isinstance(value, np.ndarray)}
        (target / "arrays.parquet").write(arrays.to_parquet(numeric))
        _write_whole(target / "progress.json", {name: value for name, value in progress.items() if name not in numeric})
        self._saved_at = time.monotonic()

    def prune(self, stage: str) -> None:
        for older in self._whole(stage)[:-1]:
            (older / "progress.json").delete()
            older.delete()

    def load(self, stage: str) -> tuple[RDD[np.ndarray] | None, Progress] | None:
        if not self._found or not (whole := self._whole(stage)):
            return None
        latest, states = whole[-1], None
        if (latest / "states").exists():
            rows = latest.spark.read.parquet((latest / "states").pattern).rdd.keyBy(lambda row: row.block)
            states = rows.partitionBy(self.partitions, int).values().map(_states_of)
        return states, (latest / "progress.json").read_json() | arrays.from_parquet((latest / "arrays.parquet").read())


def _states_of(row: Any) -> np.ndarray:
    return np.frombuffer(bytearray(row.states), np.uint16).reshape(row.events, row.width)


def _write_whole(target: HadoopLocation, value: Any) -> None:
    partial = target.parent / f".{target.name}"
    partial.write_json(value)
    partial.move_to(target)
