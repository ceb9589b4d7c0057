"""A calibration as named arrays."""

from __future__ import annotations

import numpy as np

from switchingflow.calibration.nulls import EmpiricalNull, GroupedNull
from switchingflow.calibration.reference import Calibration, Reference
from switchingflow.calibration.users import UserNull, UserRule
from switchingflow.data.counts import SparseCounts
from switchingflow.data.flattening import Arrays, flattened, named, numbered, rebuilt, under
from switchingflow.stats.rarity import Rarity

SIDES = ("out_of_sample", "in_sample")


def _of_null(null: GroupedNull) -> Arrays:
    rules = {name: getattr(null, name) for name in ("steps", "family", "is_whole_log", "fewest_in_group")}
    return vars(null.counts) | rules


def _null(stored: Arrays) -> GroupedNull:
    counts, steps, family = SparseCounts(stored["keys"], stored["counts"]), int(stored["steps"]), int(stored["family"])
    return GroupedNull(counts, steps, family, bool(stored["is_whole_log"]), int(stored["fewest_in_group"]))


def _cap(stored: Arrays) -> Rarity | None:
    return rebuilt(Rarity, stored) if stored else None


def to_arrays(calibration: Calibration) -> Arrays:
    arrays = named("checks", calibration.checks) | named("user_rule", flattened(calibration.user_rule))
    arrays["allowance"] = np.asarray(calibration.allowance)
    for i, ranks in enumerate(calibration.ranks):
        arrays |= named(f"ranks.{i}", vars(ranks))
    for side in SIDES:
        reference, users = getattr(calibration, side), getattr(calibration, f"{side}_users")
        parts = {name: getattr(users, name) for name in ("weights", "shifts", "complete")}
        arrays |= named(f"{side}_users", _of_null(users.null) | parts)
        arrays |= named(f"{side}_users.cap", flattened(users.cap)) if users.cap else {}
        for i, null in enumerate(reference.nulls):
            arrays |= named(f"{side}.{i}", _of_null(null))
    return arrays


def from_arrays(method: str, arrays: Arrays) -> Calibration:
    rule = rebuilt(UserRule, under("user_rule", arrays))
    later, own = (Reference([_null(each) for each in numbered(side, arrays)]) for side in SIDES)
    later_users, own_users = (
        UserNull(each["weights"], each["shifts"], _null(each), bool(each["complete"]), rule, _cap(under("cap", each)))
        for each in (under(f"{side}_users", arrays) for side in SIDES)
    )
    ranks, checks = [EmpiricalNull(**each) for each in numbered("ranks", arrays)], under("checks", arrays)
    return Calibration(method, later, own, ranks, later_users, own_users, checks, float(arrays["allowance"]), rule)
