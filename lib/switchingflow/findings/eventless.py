"""The findings that become incidents, though they have no event."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.histories import SECOND
from switchingflow.errors import UserError
from switchingflow.feedback.rules import ALL_KINDS, Rule, first_match
from switchingflow.findings.incidents import PENALTY
from switchingflow.io.conditions.filtering import matches
from switchingflow.io.tables.texts import is_text
from switchingflow.kinds import number_of
from switchingflow.reading.events import Events


def unhidden(findings: pa.Table, events: Events, rules: Sequence[Rule]) -> pa.Table:
    """A rule can hide such a finding by its user, action, kind and end, which is all that it has."""
    if not (len(findings) and rules):
        return findings
    known = {"kind": "kind", events.user: "user", events.action: "action"}
    table = pa.table({name: findings[part] for name, part in known.items()})

    def bits(rule: Rule) -> np.ndarray:
        try:
            holds = matches(table, rule.where, events.settings.time_zone, "ignore") if rule.where else True
        except UserError:
            holds = False
        return np.full(len(table), ALL_KINDS) * holds

    kinds, ends = np.array(list(map(number_of, findings["kind"].to_pylist()))), findings["end"].to_numpy() - 1
    return findings.filter(first_match(rules, list(map(bits, rules)), kinds, ends) < 0)


def as_incidents(findings: pa.Table, schema: pa.Schema, zone: str) -> pa.Table:
    """Times get the type of the input's own. Numbers may be in any unit, so there only `span` has them."""
    time_type = schema.field("first_time").type

    def shown(micros: int) -> Any:
        moment = pd.Timestamp(micros // SECOND, unit="s", tz="UTC").tz_convert(zone).to_pydatetime()
        if pa.types.is_timestamp(time_type):
            return moment if time_type.tz else moment.replace(tzinfo=None)
        if pa.types.is_date(time_type):
            return moment.date()
        return f"{moment:%Y-%m-%d %H:%M:%S}" if is_text(time_type) else None

    def incident(finding: dict[str, Any]) -> dict[str, Any]:
        surprise, start, end = round(float(-np.log(finding["p_value"])), 3), finding["start"], finding["end"]
        return {name: finding[name] for name in ("user", "kind", "p_value", "action", "reason", "began_in_context")} | {
            "first_time": shown(start),
            "last_time": shown(end),
            "events": 0,
            "severity": max(surprise - PENALTY, 0.0),
            "score": surprise,
            "span": f"t{start + 1}_{end - 1}",  # a verdict on it is about neither event at its ends
        }

    return pa.Table.from_pylist(list(map(incident, findings.to_pylist())), schema)
