"""switchingflow fit."""

from __future__ import annotations

from switchingflow import progress
from switchingflow.alerts import withholding
from switchingflow.commands import Outcome
from switchingflow.drivers import reweighing
from switchingflow.drivers.fitting import fitting
from switchingflow.engines.base import Engine
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings
from switchingflow.reading.events import Events
from switchingflow.report import wording
from switchingflow.store import model_folder, publishing
from switchingflow.store.stored_model import StoredModel


def fit_and_save(
    engine: Engine,
    events: Events,
    settings: Settings,
    folder: Location,
    checkpoints: Location,
    others: list[Events],
    results: Location | None = None,
) -> tuple[StoredModel, list[str]]:
    """Returns the model, and warnings about alerts. Verdicts may be about the `others` too."""
    verdicts = reweighing.read(engine, settings.verdicts, settings.reading, events) if settings.verdicts else None
    withheld = withholding.withheld(results, events, verdicts, settings.learn_after_days)
    with fitting(engine, events, settings, checkpoints, withheld.verdicts) as model:
        model = model_folder.save(withheld.noted_in(model), folder, engine.alongside)
    if verdicts is not None:
        model = reweighing.after_fit(engine, model, verdicts, events, others, settings.seed)
        model_folder.save_verdicts(model, folder)
    return model, withheld.warnings


def fit(engine: Engine, settings: Settings) -> Outcome:
    target, path = engine.location(settings.required("model_dir")), settings.train or settings.required("input")
    progress.begin("reading")
    events = engine.read_events(path, settings.reading, ["train_where"]).for_training()
    with publishing.publishing(target, settings.overwrite, events.locations, model_folder.CALIBRATION) as space:
        results = engine.location(settings.results) if settings.results else None
        model, warnings = fit_and_save(engine, events, settings, space.staging, space.checkpoints, [], results)
        if events.rejections:
            events.rejected_rows().write(space.staging / "rejected")
    metadata = model.fitted.metadata
    fitted = f"fitted {metadata.events:,} events of {metadata.users:,} users; the model is in {settings.model_dir}"
    left_out = {"left_out": metadata.left_out, "left_out_alerts": metadata.alerts.get("left_out", [])}
    lines = wording.feedback({"verdicts": model.verdicts, "model": left_out})
    return Outcome("\n".join([*lines, fitted]), metadata.warnings + warnings + model.verdict_warnings)
