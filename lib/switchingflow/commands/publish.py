"""switchingflow publish."""

from __future__ import annotations

from datetime import date, timedelta

from pyspark.sql import SparkSession

from switchingflow.commands import Outcome
from switchingflow.errors import UserError
from switchingflow.method import gate
from switchingflow.options import Settings
from switchingflow.options.running import PublishSettings
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.store import model_folder, publishing, registry


def publish(spark: SparkSession, settings: Settings) -> Outcome:
    """Moves a model into the registry if it is whole and passes the gate. A repeat after success changes nothing."""
    source = HadoopLocation(spark, settings.required("model_dir"))
    target = HadoopLocation(spark, settings.required("registry")) / f"as_of={settings.required('as_of')}"
    with publishing.workspace(target):
        repeated = target.exists() and not source.exists()
        calibration = model_folder.load(target if repeated else source, settings.model).calibration
        assert calibration
        earlier = registry.latest(
            target.parent, str(date.fromisoformat(settings.required("as_of")) - timedelta(days=1))
        )
        in_use = model_folder.load_calibration(earlier, model_folder.read_manifest(earlier)) if earlier else None
        if not repeated and (
            cause := gate.objection(calibration, in_use, settings.alpha, PublishSettings.taken_from(settings))
        ):
            raise UserError(f"not published: {cause}")
        if not repeated:
            publishing.check_replaceable(target, settings.overwrite, [source])
            publishing.swap_in(source, target)
    message = f"published {target}"
    if "later_p" in calibration.checks:
        rate, power = (calibration.checks["later_p"] <= settings.alpha).mean(), calibration.power(settings.alpha)
        message += f"; at alpha {settings.alpha:g} it flags {rate:.2%} of later events"
        message += f" and {power or 0:.0%} of planted outliers"
    return Outcome(message)
