"""All that knows of earlier formats. The rest of the code sees one present model.

A stored part goes through each later format's upgrade in turn. The numbers in these modules are what the releases
scored with, and must never change.
"""

from __future__ import annotations

from typing import Any

from switchingflow.calibration.reference import Calibration
from switchingflow.store import calibration_arrays
from switchingflow.store.formats import format_1, format_2, format_3, format_4
from switchingflow.store.manifests import Files
from switchingflow.storing import Arrays


def upgraded(files: Files, manifest: dict[str, Any]) -> tuple[Files, dict[str, Any]]:
    """The files and the manifest of a model, as the present format would have them."""
    if manifest["format"] <= 1:
        manifest = format_1.upgraded(files, manifest)
    if manifest["format"] <= 3:
        files, manifest = format_3.upgraded(files, manifest)
    return format_4.upgraded(files, manifest) if manifest["format"] <= 4 else (files, manifest)


def metadata_of(manifest: dict[str, Any]) -> dict[str, Any]:
    """A model that does not say took its ids as written, and held out a fifth of each user."""
    facts = manifest["facts"]
    holdout = facts.get("holdout") and {"tail_share": 0.2} | facts["holdout"]
    return facts | {"reading": {"exact_ids": True} | facts["reading"], "holdout": holdout}


def weights_of(manifest: dict[str, Any]) -> dict[str, Any] | None:
    weights = manifest["weights"]
    return format_3.weights(weights) if weights and manifest["format"] <= 3 else weights


def calibration_of(manifest: dict[str, Any], arrays: Arrays) -> Calibration:
    """A calibration of format 1 or 2 cannot be rewritten, so it stays what it is even when it is saved again."""
    if manifest["format"] <= 3:
        arrays = format_3.calibration(arrays)
    if format_1.is_own(arrays):
        return format_1.calibration(manifest["method"], arrays)
    if format_2.is_own(arrays):
        return format_2.calibration(manifest["method"], arrays)
    return calibration_arrays.from_arrays(manifest["method"], arrays)


def arrays_of(calibration: Calibration) -> Arrays:
    if isinstance(calibration, format_2.EarlyCalibration):
        return calibration.stored
    return calibration_arrays.to_arrays(calibration)
