"""switchingflow calibrate."""

from __future__ import annotations

import os

from switchingflow.commands import Outcome
from switchingflow.drivers import reweighing
from switchingflow.drivers.fitting import calibrated
from switchingflow.engines.base import Engine
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.findings import summary
from switchingflow.io.files.locations import SCHEME, Location
from switchingflow.options import Settings
from switchingflow.reading.events import Events
from switchingflow.report import wording
from switchingflow.report.sources import OnDisk
from switchingflow.store import model_folder, publishing, swapping
from switchingflow.store.outputs import Summary, input_of
from switchingflow.store.stored_model import StoredModel


def calibrate(engine: Engine, settings: Settings) -> Outcome:
    folder = engine.location(settings.required("model_dir"))
    with publishing.workspace(folder, keep_checkpoints=True) as space:
        swapping.recover(folder / model_folder.CALIBRATION)  # which may hold the weights of earlier verdicts
        model, warnings = model_folder.load(folder, settings.trusted, calibrated=False), list[str]()
        if settings.verdicts:
            logs = _reviewed_logs(engine, folder, settings, warnings)
            model = reweighing.again(engine, model, settings.verdicts, settings, logs)
        model = calibrated(engine, model, settings)
        rates = save_with_rates(model, space.staging, settings.alpha)
        space.commit(space.staging, folder / model_folder.CALIBRATION)
    held_out, simulated = rates["held_out_false_positive_rate"], rates["simulated_false_positive_rate"]
    found = f"{simulated:.2%} simulated" + ("" if held_out is None else f", {held_out:.2%} held out")
    if (later := rates["later_false_positive_rate"]) is not None:
        found += f", {later:.2%} of the later held-out events by the earlier; allowance {rates['allowance']:.2f}"
    lines = wording.feedback({"verdicts": model.verdicts})
    lines.append(f"at alpha {settings.alpha:g}: beta {rates['beta']:.3g}, false positives {found}")
    return Outcome("\n".join(lines), rates["warnings"] + warnings + model.verdict_warnings)


def _reviewed_logs(engine: Engine, folder: Location, settings: Settings, warnings: list[str]) -> list[Events]:
    """Returns the log whose flags people saw: --input, or the input of the run that made this model."""
    reading = settings.reading.replace(train_where=None, input_where=None, context_where=None)
    if settings.input:
        return [engine.read_events(settings.input, reading)]
    if folder.name != "model" or not (folder.parent / swapping.SUMMARY).exists():
        return []
    run, remedy = OnDisk(engine, folder.parent.url, settings), "give the log that the verdicts are about as --input"
    if not (path := input_of(run.summary)):
        return []
    try:
        n_events = run.events().n_accepted
    except NeedsSpark:
        raise
    except UserError as error:
        if any(run.summary["settings"].get(option) for option in ("train", "train_where")):
            raise UserError(f"cannot read the input of the run that made this model ({error}); {remedy}") from None
        warnings.append(
            f"the run's input {path} cannot be read, so the verdicts were matched to the model's copy of it"
        )
        return []
    if n_events != run.summary["events"]:
        change = f"{path} has {n_events:,} events, and the input of the run had {run.summary['events']:,}"
        # Earlier releases noted a path as it was typed, which may mean another file here.
        if "input_path" not in run.summary["settings"] and not os.path.isabs(path) and not SCHEME.match(path):
            raise UserError(f"{change}; {remedy}")
        warnings.append(f"{change}; unless it has only grown, {remedy}")
    return [engine.read_events(path, reading)]


def save_with_rates(model: StoredModel, folder: Location, alpha: float) -> Summary:
    assert model.calibration
    model_folder.save_calibration(model, folder)
    rates = summary.error_rates(model.fitted, model.calibration, alpha)
    (folder / "rates.json").write_json(rates)
    return rates
