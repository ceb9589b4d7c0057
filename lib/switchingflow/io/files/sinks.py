"""A folder that Structured Streaming writes also holds the files of failed attempts. Its log says which count."""

from __future__ import annotations

import json
import re

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location, plain_path_of

LOG = "_spark_metadata"


def committed(sink: Location) -> set[str]:
    """The files by their paths inside the folder, which may have been moved or copied since."""
    batches = {
        int(found[1]): (entry, bool(found[2]))
        for entry in (sink / LOG).children()
        if (found := re.fullmatch(r"(\d+)(\.compact)?", entry.name))
    }
    # A compact file repeats all the batches before it.
    first = max((number for number, (_, is_compact) in batches.items() if is_compact), default=0)
    paths: set[str] = set()
    for number in range(first, max(batches, default=-1) + 1):
        try:
            version, *lines = batches[number][0].read().decode().splitlines()
            if version != "v1":
                raise ValueError(version)
            for entry in map(json.loads, filter(str.strip, lines)):
                (paths.discard if entry.get("action") == "delete" else paths.add)(_inside(entry["path"], sink))
        except (KeyError, ValueError):
            raise UserError(
                f"batch {number} in the log of the streaming sink {sink} is missing or damaged, so its committed "
                f"files are not known; to read them all, copy them to a folder with no {LOG}"
            ) from None
    return paths


def _inside(uri: str, sink: Location) -> str:
    path = plain_path_of(uri)
    if path.startswith(sink.plain_path + "/"):
        return path.removeprefix(sink.plain_path + "/")
    return re.search(r"([^/]*=[^/]*/)*[^/]*$", path)[0]  # type: ignore[index]
