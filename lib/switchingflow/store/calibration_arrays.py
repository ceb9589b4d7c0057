"""A calibration as named arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from switchingflow.calibration.nulls import EmpiricalNull, GroupedNull
from switchingflow.calibration.reference import Calibration, Reference
from switchingflow.calibration.users import GRID_STEPS, UserNull
from switchingflow.data.counts import SparseCounts
from switchingflow.store.formats import format_2
from switchingflow.store.formats.format_1 import LevelledReference, WindowNull

Arrays = dict[str, np.ndarray]
SIDES, FORMAT_1_SIDES = ("out_of_sample", "in_sample"), ("fresh", "counted")


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(f"{prefix}."): values for name, values in arrays.items() if name.startswith(f"{prefix}.")}


def _named(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": np.asarray(values) for name, values in arrays.items()}


def _numbered(prefix: str, arrays: Arrays) -> list[Arrays]:
    """There are three at most: of held-out events, of simulated ones, and of the training log."""
    return [found for i in range(3) if (found := _under(f"{prefix}.{i}", arrays))]


def _of_null(null: GroupedNull) -> dict[str, Any]:
    rules = {"steps": null.steps, "family": null.family, "is_whole_log": null.is_whole_log}
    if isinstance(null, format_2.CappedNull):
        return vars(null.counts) | rules | {"capped": np.array(null.capped, int)}
    return vars(null.counts) | rules


def to_arrays(calibration: Calibration) -> Arrays:
    arrays = _named("checks", calibration.checks)
    if calibration.allowance is not None:
        arrays["allowance"] = np.asarray(calibration.allowance)
    for i, ranks in enumerate(calibration.ranks):
        arrays |= _named(f"ranks.{i}", vars(ranks))
    for side, old_side in zip(SIDES, FORMAT_1_SIDES):
        reference, users = getattr(calibration, side), getattr(calibration, f"{side}_users")
        if isinstance(reference, LevelledReference):
            arrays |= _named(old_side, {"knots": reference.knots}) | _named("users", vars(users))
            for i, plain in enumerate(reference.nulls):
                arrays |= _named(f"{old_side}.{i}", vars(plain))
            continue
        parts = {name: getattr(users, name) for name in ("weights", "shifts", "complete")}
        arrays |= _named(f"{side}_users", _of_null(users.null) | parts)
        for i, null in enumerate(reference.nulls):
            arrays |= _named(f"{side}.{i}", _of_null(null))
    return arrays


def from_arrays(method: str, arrays: Arrays) -> Calibration:
    def plain(prefix: str) -> list[EmpiricalNull]:
        return [EmpiricalNull(**each) for each in _numbered(prefix, arrays)]

    allowance = float(arrays["allowance"]) if "allowance" in arrays else None

    def grouped(stored: Arrays) -> GroupedNull:
        """Format 2 stored neither the grid nor the rules of its users."""
        counts = SparseCounts(stored["keys"], stored["counts"])
        steps, family = int(stored.get("steps", GRID_STEPS)), int(stored.get("family", 0))
        if allowance is not None:
            return GroupedNull(counts, steps, family, bool(stored["is_whole_log"]))
        capped = tuple(stored["capped"].tolist()) if "capped" in stored else format_2.USER_BANDS
        return format_2.CappedNull(counts, steps, family, capped=capped)

    checks = _under("checks", arrays)
    if "fresh.knots" in arrays:
        outer, inner = (LevelledReference(arrays[f"{side}.knots"], plain(side)) for side in FORMAT_1_SIDES)
        windows = WindowNull(**_under("users", arrays))
        return Calibration(method, outer, inner, plain("ranks"), windows, windows, checks)
    later, own = (Reference([grouped(each) for each in _numbered(side, arrays)]) for side in SIDES)
    later_users, own_users = (
        UserNull(each["weights"], each["shifts"], grouped(each), bool(each["complete"]))
        for each in (_under(f"{side}_users", arrays) for side in SIDES)
    )
    return Calibration(method, later, own, plain("ranks"), later_users, own_users, checks, allowance)
