"""The files of a model folder, and the JSON manifests that vouch for them by checksums."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np

from switchingflow import __version__
from switchingflow.errors import UserError
from switchingflow.io.files import arrays
from switchingflow.io.files.locations import Location

FORMAT = 5


class Damaged(UserError):
    """A file of a model folder is missing or changed."""


def damaged(folder: Location, cause: str) -> Damaged:
    return Damaged(f"the model in {folder} is damaged or incomplete: {cause}; restore it from a copy, or fit again")


class Files:
    """The files of a folder, with the checksums by which its manifest vouches for them."""

    def __init__(self, folder: Location, checksums: dict[str, str] | None = None) -> None:
        self.folder, self.checksums = folder, checksums or {}

    def write(self, name: str, content: bytes) -> None:
        (self.folder / name).write(content)
        self.checksums[name] = hashlib.sha256(content).hexdigest()

    def read(self, name: str) -> bytes:
        if not (self.folder / name).exists():
            raise damaged(self.folder, f"{name} is missing")
        content = (self.folder / name).read()
        if hashlib.sha256(content).hexdigest() != self.checksums.get(name):
            raise damaged(self.folder, f"{name} is not as it was written")
        return content

    def write_arrays(self, name: str, values: dict[str, np.ndarray]) -> None:
        self.write(f"{name}.parquet", arrays.to_parquet(values))

    def read_arrays(self, name: str) -> dict[str, np.ndarray]:
        return arrays.from_parquet(self.read(f"{name}.parquet"))

    def has(self, name: str) -> bool:
        return f"{name}.parquet" in self.checksums

    def write_manifest(self, name: str, values: dict[str, Any]) -> None:
        manifest = {"format": FORMAT, "written_by": __version__, **values, "checksums": self.checksums}
        (self.folder / name).write_json(manifest | {"checksum": _checksum(manifest)})


def _checksum(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def read(folder: Location, name: str) -> dict[str, Any]:
    if not (folder / name).exists():
        raise damaged(folder, f"{name} is missing")
    try:
        manifest = (folder / name).read_json()
        newer = manifest["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise damaged(folder, f"{name} cannot be read") from None
    if newer:
        raise UserError(
            f"the model in {folder} has format {manifest['format']}, newer than the {FORMAT} that "
            "this version reads; upgrade switchingflow"
        )
    if manifest.pop("checksum", None) != _checksum(manifest):
        raise damaged(folder, f"{name} is not as it was written")
    return manifest
