"""switchingflow publish."""

from __future__ import annotations

from datetime import date, timedelta

from switchingflow.commands import Outcome
from switchingflow.engines.base import Engine
from switchingflow.errors import UserError
from switchingflow.findings import gate
from switchingflow.options import Settings
from switchingflow.options.running import PublishSettings
from switchingflow.store import model_folder, publishing, registry


def publish(engine: Engine, settings: Settings) -> Outcome:
    """Moves a model into the registry if it is whole and passes the gate. A repeat after success changes nothing."""
    source = engine.location(settings.required("model_dir"))
    target = engine.location(settings.required("registry")) / f"as_of={settings.required('as_of')}"
    day, warnings = settings.required("as_of"), list[str]()
    with publishing.workspace(target) as space:
        repeated = (version := registry.published_as(source)) is not None and version.url == target.url
        calibration = model_folder.load(target if repeated else source, settings.trusted).calibration
        assert calibration
        if not repeated:
            earlier = registry.latest(target.parent, str(date.fromisoformat(day) - timedelta(days=1)), warnings)
            in_use = model_folder.load_calibration(earlier, model_folder.read_manifest(earlier)) if earlier else None
            if cause := gate.objection(calibration, in_use, settings.alpha, PublishSettings.taken_from(settings)):
                raise UserError(f"not published: {cause}")
            if not registry.is_remnant(target, source):
                publishing.check_replaceable(target, settings.overwrite, [source])
            registry.note_published(source, target)
            space.commit(source, target)
    message = f"published {target}"
    if (rate := calibration.later_rate(settings.alpha)) is not None:
        power = calibration.power(settings.alpha)
        message += f"; at alpha {settings.alpha:g} it flags {rate:.2%} of later events"
        message += f" and {power or 0:.0%} of planted outliers"
    if settings.keep:
        candidates = source.parent if source.name == day else None
        message += "".join(
            f"\ndeleted {each}" for each in registry.retain(target.parent, settings.keep, day, candidates)
        )
    return Outcome(message, warnings)
