"""A calibration as named arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from switchingflow.calibration.nulls import EmpiricalNull, GroupedNull
from switchingflow.calibration.reference import Calibration, Reference
from switchingflow.calibration.users import UserNull, UserRule
from switchingflow.data.counts import SparseCounts
from switchingflow.stats.survival import SurvivalFunction
from switchingflow.storing import Arrays, by_key, flattened, from_keys, named, numbered, rebuilt, under

SIDES = ("out_of_sample", "in_sample")


def _of_null(null: GroupedNull) -> Arrays:
    rules: dict[str, Any] = {
        "steps": null.steps,
        "family": null.family,
        "is_whole_log": null.is_whole_log,
        "fewest_in_group": null.fewest_in_group,
    }
    return by_key(null.counts) | rules


def _null(stored: Arrays) -> GroupedNull:
    counts, steps, family = from_keys(SparseCounts, stored), int(stored["steps"]), int(stored["family"])
    return GroupedNull(counts, steps, family, bool(stored["is_whole_log"]), int(stored["fewest_in_group"]))


def _cap(stored: Arrays) -> SurvivalFunction | None:
    return rebuilt(SurvivalFunction, stored) if stored else None


def to_arrays(calibration: Calibration) -> Arrays:
    arrays = named("checks", calibration.checks) | named("user_rule", flattened(calibration.user_rule))
    arrays["allowance"] = np.asarray(calibration.allowance)
    for i, ranks in enumerate(calibration.ranks):
        arrays |= named(f"ranks.{i}", by_key(ranks))
    sides = (
        (calibration.out_of_sample, calibration.out_of_sample_users),
        (calibration.in_sample, calibration.in_sample_users),
    )
    for side, (reference, users) in zip(SIDES, sides):
        parts = {"weights": users.weights, "shifts": users.shifts, "complete": users.complete}
        arrays |= named(f"{side}_users", _of_null(users.null) | parts)
        arrays |= named(f"{side}_users.cap", flattened(users.cap)) if users.cap else {}
        for i, null in enumerate(reference.nulls):
            arrays |= named(f"{side}.{i}", _of_null(null))
    return arrays


def from_arrays(method: str, arrays: Arrays) -> Calibration:
    rule = rebuilt(UserRule, under("user_rule", arrays))
    out_of_sample, in_sample = (Reference([_null(each) for each in numbered(side, arrays)]) for side in SIDES)
    users = [
        UserNull(each["weights"], each["shifts"], _null(each), bool(each["complete"]), rule, _cap(under("cap", each)))
        for each in (under(f"{side}_users", arrays) for side in SIDES)
    ]
    ranks, checks = [from_keys(EmpiricalNull, each) for each in numbered("ranks", arrays)], under("checks", arrays)
    return Calibration(
        method, out_of_sample, in_sample, ranks, users[0], users[1], checks, float(arrays["allowance"]), rule
    )
