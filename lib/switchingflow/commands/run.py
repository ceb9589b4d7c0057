"""switchingflow run: fit, calibrate and detect."""

from __future__ import annotations

from switchingflow import progress
from switchingflow.alerts.delivery import Webhook
from switchingflow.commands import Outcome
from switchingflow.commands.calibrate import save_with_rates
from switchingflow.commands.detect import announced, outcome_of, write_results
from switchingflow.commands.fit import fit_and_save
from switchingflow.drivers.fitting import calibrated
from switchingflow.drivers.reweighing import rules_of
from switchingflow.engines.base import Engine
from switchingflow.options import Settings
from switchingflow.reading.events import SCORING_CONDITIONS
from switchingflow.store import model_folder, publishing, volume
from switchingflow.store.outputs import REPORT_FILES, timed


def run(engine: Engine, settings: Settings) -> Outcome:
    output = engine.location(settings.required("output"))
    seconds: dict[str, float] = {}
    if settings.cross_fit is None:
        settings = settings.replace(cross_fit=settings.train in (None, settings.input) and not settings.train_where)
    rules = rules_of(engine, settings.ignore, settings.time_zone)
    Webhook.of(settings)  # a mistake in the URL is refused before the work
    progress.begin("reading")
    with timed(seconds, "read"):
        # Rows that meet none of these are not read, unless the model is to learn from all.
        with_training = (
            [*SCORING_CONDITIONS, "train_where"] if settings.train_where else ["train_where", *SCORING_CONDITIONS]
        )
        needed = SCORING_CONDITIONS if settings.train else with_training
        everything = engine.read_events(settings.required("input"), settings.reading, needed)
        earlier = (
            engine.read_events(settings.train, settings.reading, ["train_where"]) if settings.train else everything
        )
        training = earlier.for_training()
        events = everything.for_scoring()
        events.check_rejected()
        is_all_empty = training is everything and events is everything and not events.n_accepted
        del everything  # the local engine holds its rows
    inputs = [*events.locations, *training.locations]
    with publishing.publishing(output, settings.overwrite, inputs, *REPORT_FILES) as space:
        folder, warnings = space.staging / "model", volume.check(output, events.n_accepted, settings)
        if is_all_empty:
            return outcome_of(
                write_results(engine, None, events, settings, space.staging, seconds, [], rules).summary, settings
            )
        with timed(seconds, "fit"):
            model, _ = fit_and_save(engine, training, settings, folder, space.checkpoints, [events])
            if training is not events and training.rejections:
                training.rejected_rows().write(folder / "rejected")
            del training
        with timed(seconds, "calibrate"):
            model = calibrated(engine, model, settings)
            save_with_rates(model, folder / model_folder.CALIBRATION, settings.alpha)
            publishing.mark(folder)
        written = write_results(engine, model, events, settings, space.staging, seconds, warnings, rules)
    return announced(written, output, settings)
