"""Whether a model's files hold the bytes that were written. Its tables, which an engine wrote, are sealed here."""

from __future__ import annotations

import hashlib

from switchingflow.io.files.locations import Location

NAME = "_checksums"  # Spark and Arrow pass over a file whose name begins so
MANIFESTS = ("model.json", "calibration.json", "verdicts.json")


def _found(table: Location) -> dict[str, int]:
    files = list(table.data_files())
    return dict(zip((file.name for file, _ in files), table.crc32_of(files)))


def seal(table: Location) -> None:
    if found := _found(table):
        (table / NAME).write_json({"crc32": found})


def _fault(table: Location) -> str | None:
    """What has changed since the table was sealed. Earlier releases sealed none."""
    try:
        sealed = dict((table / NAME).read_json()["crc32"])
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        return f"{table.name}/{NAME} cannot be read"
    found = _found(table)
    changed = sorted(name for name in sealed | found if sealed.get(name) != found.get(name))
    return f"{table.name}/{changed[0]} is not as it was written" if changed else None


def fault_in_tables(model: Location) -> str | None:
    return next((fault for each in model.entries() if each.is_folder and (fault := _fault(each.location))), None)


def fault_in_model(model: Location) -> str | None:
    """Also in the files that its manifests vouch for. No model is built, so this holds for a user's own class too."""
    for folder in (model, model / "calibration"):
        for file in (each for each in folder.children() if each.name in MANIFESTS):
            try:
                for name, checksum in file.read_json()["checksums"].items():
                    if hashlib.sha256((folder / name).read()).hexdigest() != checksum:
                        return f"{name} is not as it was written"
            except (FileNotFoundError, ValueError, KeyError, TypeError):
                return f"{file.name} cannot be read, or a file that it lists is missing"
    return fault_in_tables(model)
