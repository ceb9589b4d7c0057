"""switchingflow calibrate."""

from __future__ import annotations

from pyspark.sql import SparkSession

from switchingflow.commands import Outcome
from switchingflow.method import summary
from switchingflow.options import Settings
from switchingflow.spark.phases.detector import Detector
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.store import model_folder, publishing
from switchingflow.spark.store.results import Summary


def calibrate(spark: SparkSession, settings: Settings) -> Outcome:
    folder = HadoopLocation(spark, settings.required("model_dir"))
    with publishing.workspace(folder, keep_checkpoints=True) as space:
        detector = model_folder.load(folder, settings.model, calibrated=False).calibrated(
            settings.fitting, settings.alpha
        )
        rates = save_with_rates(detector, space.staging, settings.alpha)
        publishing.swap_in(space.staging, folder / model_folder.CALIBRATION)
    held_out, simulated = rates["held_out_false_positive_rate"], rates["simulated_false_positive_rate"]
    found = f"{simulated:.2%} simulated" + ("" if held_out is None else f", {held_out:.2%} held out")
    return Outcome(f"at alpha {settings.alpha:g}: beta {rates['beta']:.3g}, false positives {found}", rates["warnings"])


def save_with_rates(detector: Detector, folder: HadoopLocation, alpha: float) -> Summary:
    assert detector.calibration
    model_folder.save_calibration(detector, folder)
    rates = summary.error_rates(detector.fitted, detector.calibration, alpha)
    (folder / "rates.json").write_json(rates)
    return rates
