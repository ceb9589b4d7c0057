"""Model versions by date: as_of=D was fitted on events before day D, so it may judge day D and later."""

from __future__ import annotations

import re

from switchingflow.errors import UserError
from switchingflow.spark.runtime.storage import HadoopLocation


def latest(registry: HadoopLocation, day: str) -> HadoopLocation | None:
    versions = [
        each
        for each in registry.children()
        if re.fullmatch(r"as_of=\d{4}-\d\d-\d\d", each.name) and each.name[6:] <= day
    ]
    return max(versions, key=lambda each: each.name, default=None)


def version_for(registry: HadoopLocation, day: str) -> HadoopLocation:
    if not (version := latest(registry, day)):
        raise UserError(f"{registry} has no model from {day} or earlier; fit and publish one for an earlier date first")
    return version
