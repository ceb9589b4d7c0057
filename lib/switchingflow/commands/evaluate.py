"""switchingflow evaluate."""

from __future__ import annotations

import pandas as pd

from switchingflow.commands import Outcome
from switchingflow.engines.base import Engine
from switchingflow.errors import UserError
from switchingflow.evaluation import experiments, measures, plots, social, trials
from switchingflow.options import Settings
from switchingflow.reading.events import Events
from switchingflow.store import publishing

PLOTS = {"f1": plots.detection, "fisher_p": plots.friendship, "milliseconds": plots.timing}


def evaluate(engine: Engine, settings: Settings) -> Outcome:
    inputs = [
        each
        for path in (settings.input, settings.train, settings.labels, settings.friends)
        if path
        for each in engine.location(path).matches()
    ]
    lines = []
    with publishing.publishing(engine.location(settings.required("output")), settings.overwrite, inputs) as space:
        for name, table in (experiments.run if settings.experiment else _on_own_log)(engine, settings).items():
            (space.staging / f"{name}.csv").write(table.to_csv(index=False, float_format="%.5g").encode())
            for measure in PLOTS.keys() & set(table.columns):
                (space.staging / f"{name}.png").write(plots.png(PLOTS[measure](table)))
            shown = table[table.alpha == settings.alpha] if "alpha" in table else table
            lines += [name, shown.to_string(index=False, float_format="{:.3g}".format), ""]
    return Outcome("\n".join([*lines, f"tables and plots are in {settings.output}"]))


def _on_own_log(engine: Engine, settings: Settings) -> dict[str, pd.DataFrame]:
    def read(path: str | None, **options: str | None) -> Events | None:
        return engine.read_events(path, settings.reading.replace(**options)) if path else None

    everything = engine.read_events(settings.required("input"), settings.reading)
    events, training = trials.roles(everything, read(settings.train), settings)
    if not settings.friends:
        unused = dict.fromkeys(("format", "order_col", "attribute_cols", "value_cols", "drop_copies"))
        unused |= {"line_pattern": None} | (
            {"user_pattern": None, "user_col": everything.user} if everything.derived else {}
        )
        labels = read(settings.labels, action_col="label", **unused)
        return {"metrics": trials.compare(engine, events, training, settings, labels)}
    friends = engine.read_rows(
        settings.friends, settings.reading.replace(format=None, line_pattern=None), ["user", "friend"]
    )
    if friends is None:
        raise UserError(f"the friends table {settings.friends} is empty")
    already_flagged = {"p_value", "is_outlier"} <= set(events.columns)
    tables = (
        [("flags", events.accepted_rows())]
        if already_flagged
        else ((name, found.flags) for name, found in trials.detections(engine, training or events, events, settings))
    )
    alphas = sorted({*measures.ALPHAS, settings.alpha})
    found = {name: social.of_tables(flags, friends, events.user, settings.owner_col, alphas) for name, flags in tables}
    return {"social": pd.concat(found, names=["model"]).reset_index("model")}
