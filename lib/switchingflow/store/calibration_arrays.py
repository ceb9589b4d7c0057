"""A calibration as named arrays."""

from __future__ import annotations

import numpy as np

from switchingflow.data.counts import SparseCounts
from switchingflow.method.format_1 import LevelledReference, WindowNull
from switchingflow.method.reference import Calibration, Reference
from switchingflow.stats.nulls import EmpiricalNull, GroupedNull
from switchingflow.stats.users import UserNull

Arrays = dict[str, np.ndarray]
SIDES, FORMAT_1_SIDES = ("out_of_sample", "in_sample"), ("fresh", "counted")


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(f"{prefix}."): values for name, values in arrays.items() if name.startswith(f"{prefix}.")}


def _named(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": np.asarray(values) for name, values in arrays.items()}


def _numbered(prefix: str, arrays: Arrays) -> list[Arrays]:
    """There are two at most: of real and of simulated events."""
    return [found for i in range(2) if (found := _under(f"{prefix}.{i}", arrays))]


def to_arrays(calibration: Calibration) -> Arrays:
    arrays = _named("checks", calibration.checks)
    for i, ranks in enumerate(calibration.ranks):
        arrays |= _named(f"ranks.{i}", vars(ranks))
    for side, old_side in zip(SIDES, FORMAT_1_SIDES):
        reference, users = getattr(calibration, side), getattr(calibration, f"{side}_users")
        if isinstance(reference, LevelledReference):
            arrays |= _named(old_side, {"knots": reference.knots}) | _named("users", vars(users))
            for i, plain in enumerate(reference.nulls):
                arrays |= _named(f"{old_side}.{i}", vars(plain))
            continue
        arrays |= _named(
            f"{side}_users",
            vars(users.null.counts) | {name: getattr(users, name) for name in ("weights", "shifts", "complete")},
        )
        for i, null in enumerate(reference.nulls):
            arrays |= _named(
                f"{side}.{i}",
                vars(null.counts) | {"steps": null.steps, "family": null.family, "capped": np.array(null.capped, int)},
            )
    return arrays


def from_arrays(method: str, arrays: Arrays) -> Calibration:
    def plain(prefix: str) -> list[EmpiricalNull]:
        return [EmpiricalNull(**each) for each in _numbered(prefix, arrays)]

    def reference(side: str) -> Reference:
        nulls = [
            GroupedNull(
                SparseCounts(each["keys"], each["counts"]),
                int(each["steps"]),
                tuple(each["capped"].tolist()),
                int(each["family"]),
            )
            for each in _numbered(side, arrays)
        ]
        return Reference(nulls)

    checks = _under("checks", arrays)
    if "fresh.knots" in arrays:
        outer, inner = (LevelledReference(arrays[f"{side}.knots"], plain(side)) for side in FORMAT_1_SIDES)
        windows = WindowNull(**_under("users", arrays))
        return Calibration(method, outer, inner, plain("ranks"), windows, windows, checks)
    later, own = (
        UserNull.of(each["weights"], each["shifts"], SparseCounts(each["keys"], each["counts"]), bool(each["complete"]))
        for each in (_under(f"{side}_users", arrays) for side in SIDES)
    )
    return Calibration(method, reference(SIDES[0]), reference(SIDES[1]), plain("ranks"), later, own, checks)
