"""switchingflow evaluate."""

from __future__ import annotations

import pandas as pd
from pyspark.sql import SparkSession

from switchingflow.commands import Outcome
from switchingflow.errors import UserError
from switchingflow.evaluation import experiments, measures, on_spark, plots
from switchingflow.evaluation.social import social_tests
from switchingflow.options import Settings
from switchingflow.spark.columns import PREFIX, column
from switchingflow.spark.read.events import for_scoring, for_training, read_events
from switchingflow.spark.read.sources import read_source
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.store import publishing

PLOTS = {"f1": plots.detection, "fisher_p": plots.friendship, "milliseconds": plots.timing}


def evaluate(spark: SparkSession, settings: Settings) -> Outcome:
    inputs = [
        each
        for path in (settings.input, settings.train, settings.labels, settings.friends)
        if path
        for each in HadoopLocation(spark, path).matches()
    ]
    lines = []
    with publishing.publishing(HadoopLocation(spark, settings.required("output")), settings.overwrite, inputs) as space:
        for name, table in (experiments.run if settings.experiment else _on_own_log)(spark, settings).items():
            (space.staging / f"{name}.csv").write(table.to_csv(index=False, float_format="%.5g").encode())
            for measure in PLOTS.keys() & set(table.columns):
                (space.staging / f"{name}.png").write(plots.png(PLOTS[measure](table)))
            shown = table[table.alpha == settings.alpha] if "alpha" in table else table
            lines += [name, shown.to_string(index=False, float_format="{:.3g}".format), ""]
    return Outcome("\n".join([*lines, f"tables and plots are in {settings.output}"]))


def _on_own_log(spark: SparkSession, settings: Settings) -> dict[str, pd.DataFrame]:
    everything = read_events(spark, settings.required("input"), settings.reading)
    source = (
        read_events(spark, settings.train, settings.reading)
        if settings.train
        else everything
        if settings.train_where
        else None
    )
    events, training = for_scoring(everything), source and for_training(source)
    if not settings.friends:
        labels = (
            read_events(
                spark,
                settings.labels,
                settings.reading.replace(action_col="label", format=None, order_col=None, attribute_cols=None),
            )
            if settings.labels
            else None
        )
        return {"metrics": on_spark.compare(events, training, settings, labels)}

    friends = read_source(spark, settings.friends, settings.reading.replace(format=None), ["user", "friend"]).frame
    if friends is None:
        raise UserError(f"the friends table {settings.friends} is empty")
    friends = friends.select(*(column(name) for name in friends.columns if not name.startswith(PREFIX)))
    already_flagged = {"p_value", "is_outlier"} <= set(events.columns)
    tables = (
        [("flags", events.accepted)]
        if already_flagged
        else ((name, found.flags) for name, found in on_spark.detections_by_model(training or events, events, settings))
    )
    alphas = sorted({*measures.ALPHAS, settings.alpha})
    found = {name: social_tests(flags, friends, events.user, settings.owner_col, alphas) for name, flags in tables}
    return {"social": pd.concat(found, names=["model"]).reset_index("model")}
