"""Model versions by date: as_of=D was fitted on events before day D, so it may judge day D and later."""

from __future__ import annotations

import contextlib
import re

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.store import model_folder, publishing, swapping

DATE = r"\d{4}-\d\d-\d\d"


class InTransit(UserError):
    """A version is in two places, and whole in neither."""


def _days(folder: Location, prefix: str) -> list[str]:
    """Newest first; also those of which only a hidden part is there."""
    names = (
        re.fullmatch(rf"\.?{prefix}({DATE})(\.(replaced|work|published))?", each.name) for each in folder.children()
    )
    return sorted({name.group(1) for name in names if name}, reverse=True)


def _whole(version: Location) -> Location | None:
    """A model's manifests mark it whole: they list every file."""
    places = [each for each in swapping.last_whole(version) if each.exists()]
    found = next(filter(model_folder.is_whole, places), None)
    if not found and len(places) > 1:
        raise InTransit(f"{version} is being replaced, or a crash cut that short; wait for publish, or run it again")
    return found


def latest(registry: Location, day: str, warnings: list[str]) -> Location | None:
    for name in (f"as_of={each}" for each in _days(registry, "as_of=") if each <= day):
        if found := _whole(registry / name):
            return found
        if (registry / name).exists():
            warnings.append(f"{registry / name} is not whole, so it was passed over; publish it again")
    return None


def version_for(registry: Location, day: str, warnings: list[str]) -> Location:
    if not (version := latest(registry, day, warnings)):
        raise UserError(f"{registry} has no model from {day} or earlier; fit and publish one for an earlier date first")
    return version


def is_remnant(version: Location, candidate: Location) -> bool:
    """Whether this is only a part of a model, which a copy that was cut short left behind."""
    own = {each.name for each in candidate.children()}
    return (
        version.is_folder() and {each.name for each in version.children()} <= own and not model_folder.is_whole(version)
    )


def _note_of(candidate: Location) -> Location:
    return candidate.parent / f".{candidate.name}.published"


def note_published(candidate: Location, version: Location) -> None:
    _note_of(candidate).write(version.url.encode())


def published_as(candidate: Location) -> Location | None:
    """Where `publish` has moved this folder to, if that is why it is gone."""
    if candidate.exists() or not _note_of(candidate).exists():
        return None
    return version if (version := candidate.resolve(_note_of(candidate).read().decode())).exists() else None


def retain(registry: Location, n_versions: int, published: str, candidates: Location | None) -> list[Location]:
    """Deletes what is older than both the newest whole versions and the one just published, and returns that.

    In `candidates`, folders named by a date are deleted too. Only what switchingflow wrote is touched.
    """
    whole = [day for day in _days(registry, "as_of=") if model_folder.is_whole(registry / f"as_of={day}")]
    oldest, deleted = min([published, *whole[:n_versions]]), []
    for folder, prefix in [(registry, "as_of="), *([(candidates, "")] if candidates else [])]:
        for each in (folder / f"{prefix}{day}" for day in _days(folder, prefix) if day < oldest):
            with contextlib.suppress(UserError), publishing.workspace(each) as space:
                publishing.check_replaceable(each, True, [])
                _note_of(each).delete()
                if each.exists():
                    space.check_lock()
                    each.move_to(space.staging / "retired")  # a reader sees it whole or not at all
                    deleted.append(each)
    return deleted
