"""Model versions by date: as_of=D was fitted on events before day D, so it may judge day D and later."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Callable

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.store import checksums, model_folder, publishing, swapping

Test = Callable[[Location], bool]
DATE = r"\d{4}-\d\d-\d\d"


class InTransit(UserError):
    """A version is in two places, and whole in neither."""


def _days(folder: Location, prefix: str) -> list[str]:
    """Newest first; also those of which only a hidden part is there."""
    names = (
        re.fullmatch(rf"\.?{prefix}({DATE})(\.(replaced|work|published))?", each.name) for each in folder.children()
    )
    return sorted({name.group(1) for name in names if name}, reverse=True)


def is_intact(version: Location) -> bool:
    """Whether every byte is as it was written. It reads them all; `model_folder.is_whole` only lists the files."""
    return model_folder.is_whole(version) and not checksums.fault_in_model(version)


def _whole(version: Location, is_usable: Test) -> Location | None:
    places = [each for each in swapping.last_whole(version) if each.exists()]
    found = next(filter(is_usable, places), None)
    if not found and len(places) > 1:
        raise InTransit(f"{version} is being replaced, or a crash cut that short; wait for publish, or run it again")
    return found


def has_versions(folder: Location) -> bool:
    return bool(_days(folder, "as_of="))


def latest(registry: Location, day: str, warnings: list[str], is_usable: Test = is_intact) -> Location | None:
    for name in (f"as_of={each}" for each in _days(registry, "as_of=") if each <= day):
        if found := _whole(registry / name, is_usable):
            return found
        if (registry / name).exists():
            warnings.append(f"{registry / name} is not whole, so it was passed over; publish it again")
    return None


def version_for(registry: Location, day: str, warnings: list[str], is_usable: Test = is_intact) -> Location:
    passed_over: list[str] = []
    if not (version := latest(registry, day, passed_over, is_usable)):
        if passed_over:
            raise UserError(f"every model in {registry} from {day} or earlier is damaged; publish one again")
        raise UserError(f"{registry} has no model from {day} or earlier; fit and publish one for an earlier date first")
    warnings += passed_over
    return version


def is_remnant(version: Location, candidate: Location) -> bool:
    """Whether this is only a part of a model, which a copy that was cut short left behind."""
    own = {each.name for each in candidate.children()}
    return version.is_folder() and {each.name for each in version.children()} <= own and not is_intact(version)


def _note_of(candidate: Location) -> Location:
    return candidate.parent / f".{candidate.name}.published"


def note_published(candidate: Location, version: Location) -> None:
    _note_of(candidate).write(f"{version.url}\n{model_folder.read_metadata(candidate)[0].id}".encode())


def published_as(candidate: Location) -> Location | None:
    """Where `publish` has moved this folder to, if that is why it is gone and the model is still there."""
    if candidate.exists() or not _note_of(candidate).exists():
        return None
    url, _, model_id = _note_of(candidate).read().decode().partition("\n")  # earlier releases noted no id
    with contextlib.suppress(UserError):
        if url and model_id in ("", str(model_folder.read_metadata(version := candidate.resolve(url))[0].id)):
            return version
    return None


def retain(registry: Location, n_versions: int, published: str, candidates: Location | None) -> list[Location]:
    """Deletes what is older than both the newest whole versions and the one just published, and returns that.

    In `candidates`, folders named by a date are deleted too. Only what switchingflow wrote is touched.
    """
    whole = (day for day in _days(registry, "as_of=") if is_intact(registry / f"as_of={day}"))
    oldest, deleted = min([published, *itertools.islice(whole, n_versions)]), []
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
