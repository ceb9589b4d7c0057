"""Writes results that were made in Python as the folder that `run` would have written."""

from __future__ import annotations

from switchingflow.alerts import partitions as alert_partitions
from switchingflow.engines import choosing
from switchingflow.options import Settings
from switchingflow.report.sources import Source
from switchingflow.store import model_folder, publishing
from switchingflow.store.outputs import REPORT_FILES

TABLES = ("flags", "incidents", "users", "changes", "rejected")


def save(source: Source, path: str, overwrite: bool) -> None:
    engine = source.engine
    if engine.name != "spark":
        engine = choosing.started(choosing.choose(Settings(), [path]), Settings())
    with publishing.publishing(engine.location(path), overwrite, source.locations, *REPORT_FILES) as space:
        for name in TABLES:
            engine.adopted(source.table(name)).write(space.staging / name)
        summary = source.summary | {"settings": source.summary["settings"] | {"partition": None}}
        if summary.get("alerts"):
            digest = alert_partitions.write(space.staging, source.table("alerts").collect(), source.memory())
            summary["alerts"] = summary["alerts"] | {"memory": digest} | alert_partitions.FIRST
        if source.model:
            model_folder.save(engine.placed(source.model), space.staging / "model", engine.alongside)
            publishing.mark(space.staging / "model")
        (space.staging / "summary.json").write_json(summary)
