"""switchingflow fit."""

from __future__ import annotations

from switchingflow import progress
from switchingflow.commands import Outcome
from switchingflow.engine import Engine, Events
from switchingflow.io.locations import Location
from switchingflow.options import Settings
from switchingflow.store import model_folder, publishing
from switchingflow.store.stored_model import StoredModel


def fit_and_save(
    engine: Engine, events: Events, settings: Settings, folder: Location, checkpoints: Location
) -> StoredModel:
    with engine.fitting(events, settings, checkpoints) as model:
        return model_folder.save(model, folder, engine.alongside)


def fit(engine: Engine, settings: Settings) -> Outcome:
    target, path = engine.location(settings.required("model_dir")), settings.train or settings.required("input")
    progress.begin("reading")
    events = engine.for_training(engine.read_events(path, settings.reading, ["train_where"]))
    with publishing.publishing(target, settings.overwrite, events.locations, model_folder.CALIBRATION) as space:
        metadata = fit_and_save(engine, events, settings, space.staging, space.checkpoints).fitted.metadata
        if events.rejections:
            engine.rejected(events).write(space.staging / "rejected")
    return Outcome(
        f"fitted {metadata.events:,} events of {metadata.users:,} users; the model is in {settings.model_dir}",
        metadata.warnings,
    )
