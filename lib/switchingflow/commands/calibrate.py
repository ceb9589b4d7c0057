"""switchingflow calibrate."""

from __future__ import annotations

from switchingflow.commands import Outcome
from switchingflow.engine import Engine
from switchingflow.io.locations import Location
from switchingflow.method import summary
from switchingflow.options import Settings
from switchingflow.store import model_folder, publishing
from switchingflow.store.outputs import Summary
from switchingflow.store.stored_model import StoredModel


def calibrate(engine: Engine, settings: Settings) -> Outcome:
    folder = engine.location(settings.required("model_dir"))
    with publishing.workspace(folder, keep_checkpoints=True) as space:
        model = engine.calibrated(model_folder.load(folder, settings.model, calibrated=False), settings)
        rates = save_with_rates(model, space.staging, settings.alpha)
        space.commit(space.staging, folder / model_folder.CALIBRATION)
    held_out, simulated = rates["held_out_false_positive_rate"], rates["simulated_false_positive_rate"]
    found = f"{simulated:.2%} simulated" + ("" if held_out is None else f", {held_out:.2%} held out")
    if (later := rates["later_false_positive_rate"]) is not None:
        found += f", {later:.2%} of the later held-out events by the earlier; allowance {rates['allowance']:.2f}"
    return Outcome(f"at alpha {settings.alpha:g}: beta {rates['beta']:.3g}, false positives {found}", rates["warnings"])


def save_with_rates(model: StoredModel, folder: Location, alpha: float) -> Summary:
    assert model.calibration
    model_folder.save_calibration(model, folder)
    rates = summary.error_rates(model.fitted, model.calibration, alpha)
    (folder / "rates.json").write_json(rates)
    return rates
