"""switchingflow calibrate."""

from __future__ import annotations

import contextlib

from switchingflow.commands import Outcome
from switchingflow.engines import reweighing
from switchingflow.engines.base import Engine
from switchingflow.engines.events import Events
from switchingflow.errors import UserError
from switchingflow.findings import summary
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings
from switchingflow.report import wording
from switchingflow.store import model_folder, publishing
from switchingflow.store.outputs import Summary, summary_file
from switchingflow.store.stored_model import StoredModel


def calibrate(engine: Engine, settings: Settings) -> Outcome:
    folder = engine.location(settings.required("model_dir"))
    with publishing.workspace(folder, keep_checkpoints=True) as space:
        model = model_folder.load(folder, settings.trusted, calibrated=False)
        if settings.verdicts:
            model = reweighing.again(
                engine, model, settings.verdicts, settings, _reviewed_logs(engine, folder, settings)
            )
        model = engine.calibrated(model, settings)
        rates = save_with_rates(model, space.staging, settings.alpha)
        space.commit(space.staging, folder / model_folder.CALIBRATION)
    held_out, simulated = rates["held_out_false_positive_rate"], rates["simulated_false_positive_rate"]
    found = f"{simulated:.2%} simulated" + ("" if held_out is None else f", {held_out:.2%} held out")
    if (later := rates["later_false_positive_rate"]) is not None:
        found += f", {later:.2%} of the later held-out events by the earlier; allowance {rates['allowance']:.2f}"
    lines = wording.feedback({"verdicts": model.verdicts})
    lines.append(f"at alpha {settings.alpha:g}: beta {rates['beta']:.3g}, false positives {found}")
    return Outcome("\n".join(lines), rates["warnings"] + model.verdict_warnings)


def _reviewed_logs(engine: Engine, folder: Location, settings: Settings) -> list[Events]:
    """The log whose flags people saw: --input, or the input of the run that made this model, if it is still there."""
    reading = settings.reading.replace(train_where=None, input_where=None, context_where=None)
    if settings.input:
        return [engine.read_events(settings.input, reading)]
    if (file := summary_file(folder.parent, None)).exists():
        with contextlib.suppress(UserError):
            return [engine.read_events(file.read_json()["settings"]["input"], reading)]
    return []


def save_with_rates(model: StoredModel, folder: Location, alpha: float) -> Summary:
    assert model.calibration
    model_folder.save_calibration(model, folder)
    rates = summary.error_rates(model.fitted, model.calibration, alpha)
    (folder / "rates.json").write_json(rates)
    return rates
