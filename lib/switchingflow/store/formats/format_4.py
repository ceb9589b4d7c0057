"""Format 4 had no list of finders, and kept each in a file with a name of its own."""

from __future__ import annotations

from typing import Any

from switchingflow.store.manifests import Files
from switchingflow.storing import Arrays, named

# For each finder, the file that held it, and the key under which that lies now.
FINDERS = {"change": ("baseline", "usual"), "silence": ("rhythms", "rhythms")}


class UpgradedFiles(Files):
    """A folder of format 4 or earlier, read as if it had the present files."""

    def __init__(self, files: Files) -> None:
        super().__init__(files.folder, files.checksums)
        self._files = files

    def read_arrays(self, name: str) -> Arrays:
        if not name.startswith("finder-"):
            return self._files.read_arrays(name)
        file, key = FINDERS[name.removeprefix("finder-")]
        return named(key, self._files.read_arrays(file))


def upgraded(files: Files, manifest: dict[str, Any]) -> tuple[Files, dict[str, Any]]:
    return UpgradedFiles(files), manifest | {
        "finders": [name for name, (file, _) in FINDERS.items() if files.has(file)]
    }
