"""For the commands that open a stored model: which one, and with which of its options."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import Any

from switchingflow.commands import Outcome
from switchingflow.commands.table import function_of
from switchingflow.engines.base import Engine
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings, flag
from switchingflow.phases.fit.metadata import Metadata
from switchingflow.progress import log
from switchingflow.store import model_folder, registry
from switchingflow.store.leases import Busy

# A publish on an object store copies a model's files, which takes about this long at most.
WAIT_SECONDS, MOST_WAITS = 5.0, 24


def _check_unchanged(name: str, flags: dict[str, Any], fitted: dict[str, Any]) -> None:
    """Model flags may be repeated after `fit`, but one that could not take effect is a mistake."""
    free = ("calibration", "seed") if name == "calibrate" else ()
    for option, value in flags.items():
        if option in fitted and option not in free and value != fitted[option] and fitted[option] is not None:
            raise UserError(f"the model was fitted with {flag(option)} {fitted[option]}; fit again to change that")


def _version(
    engine: Engine, settings: Settings, warnings: list[str], is_usable: registry.Test = registry.is_intact
) -> tuple[Location, Metadata]:
    """Waits while a publish moves the version."""

    def look() -> tuple[Location, Metadata]:
        versions = engine.location(str(settings.registry))
        folder = registry.version_for(versions, settings.required("as_of"), warnings, is_usable)
        return folder, model_folder.read_metadata(folder)[0]

    for _ in range(MOST_WAITS):
        try:
            return look()
        except (registry.InTransit, model_folder.Damaged, FileNotFoundError):
            time.sleep(WAIT_SECONDS)
    return look()


def with_stored_model(
    engine: Engine,
    name: str,
    given: dict[str, Any],
    flags: dict[str, Any],
    command: Callable[[Settings], Outcome] | None = None,
) -> Outcome:
    """Runs the named command, or this one in its place, with the model's own options for those that were not given."""
    settings, warnings = Settings.of(given), list[str]()

    def run(folder: Location, options: dict[str, Any]) -> Outcome:
        metadata, statistic = model_folder.read_metadata(folder)
        _check_unchanged(name, flags, dataclasses.asdict(metadata.settings) | {"statistic": statistic})
        complete = Settings.of(metadata.default_options() | options)
        return command(complete) if command else function_of(name)(engine, complete)

    if name == "calibrate" and (version := registry.published_as(engine.location(str(settings.model_dir)))):
        return Outcome(f"{settings.model_dir} was calibrated and has been published as {version}; nothing was changed")
    if name == "calibrate" or not settings.registry:
        return run(engine.location(str(settings.model_dir)), given)
    # Loading a model checks its bytes, so they are read a second time only to find the cause of a failure.
    folder, metadata = _version(engine, settings, warnings, model_folder.is_whole)
    while True:
        began = _arrival(folder)
        try:
            outcome = run(folder, given | {"model_dir": folder.url})
            return outcome._replace(warnings=[*dict.fromkeys(warnings), *outcome.warnings])
        except (NeedsSpark, Busy):
            raise
        except Exception as error:
            # The history is read as it is needed, so a publish that replaces this version takes files from under it.
            before = (folder.url, metadata.id, began)
            try:
                folder, metadata = _version(engine, settings, warnings)
            except Exception:  # as when the store is away; the first error says what became of the output
                raise error from None
            if before == (folder.url, metadata.id, _arrival(folder)):
                raise
            log.warning("the model is damaged or was replaced meanwhile, so the job starts again with %s", folder)


def _arrival(folder: Location) -> float:
    """An object store knows no folder's time, but gives a file a new one when it is moved."""
    return (folder / "model.json" if folder.is_object_store else folder).modified()
