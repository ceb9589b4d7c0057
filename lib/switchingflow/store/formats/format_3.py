"""Format 3 stored none of the constants that scoring reads, and kept floods and values in one file."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from switchingflow.data.sequences import Timelines
from switchingflow.store.manifests import Files
from switchingflow.storing import Arrays, by_key, named, under

SECOND = 1_000_000
SCALE = {"even": 3.0, "taper": 7.0}
SEQUENCE = SCALE | {"floor": -14.0}
MIXTURE = {"floor": -14.0, "knots": [], "rooms": [], "other_kind_margin": 3.0, "swap_favour": 0.5}
CLASSIFIER = {"counted_share": 0.75, "most_overruled": 0.5}
OWNERSHIP = {
    "fewest_stored": 8,
    "near": 32,
    "burst": 16,
    "repeat_weight": 0.2,
    "temper": 0.5,
    "long_chain": [[5e-4, 2e-3], [5e-3, 2e-2]],
    "short_chain": [[5e-3, 5e-2], [0.1, 0.5]],
    "timed_damping": 0.1,
    "reach": 100,
    "visit_pause": np.inf,
    "shortest_visit": 0,
    "clock_slack": 0,
}
N_NEIGHBOURS = 3
FLOODS = SCALE | {"plain": 3.0, "gate": 6.0, "clear_excess": 50.0, "clear_surprise": 10.0}
FLOOD_MODEL = {
    "allowance": 8.0,
    "top_share": 10,
    "stored_rank": 2,
    "own_rank": 3,
    "mildest_share": 0.01,
    "steepest": 8.0,
    "longest_lull": 16,
    "lasting_share": 0.0,
    "lasting_periods": 0,
    "most_passing": np.inf,
    "cycles": np.zeros((0, 2)),
    "cycle_leeway": 1.0,
}
WINDOWS, PACES = np.array([1, 8, 60, 480, 3600, 4 * 3600]) * SECOND, SECOND * 4.0 ** np.arange(-3, 7)
UNTIMED_WINDOWS, UNTIMED_PACES = np.array([1, 4, 16]), 4.0 ** np.arange(-2, 1)
VALUES = SCALE | {
    "plain": np.inf,
    "most_corroboration": 2.0,
    "spell_reach": 5,
    "spell_odds": 20.0,
    "rare_outliers": 7.0,
    "spell_from": -np.inf,
}
VALUE_MODEL = {
    "with_zeros": np.empty(0, np.int64),
    "clip": 4.0,
    "most_prior_events": 4.0,
    "least_own_spread": 0.05,
    "tail_share": 0.04,
    "levels": np.array([-np.inf, np.inf]),
}
WEIGHTS = {"lowest": -6.0, "highest": 12.0}
FEWEST_IN_GROUP = 100
USER_RULE = {
    "penalty": 2.0,
    "ceiling": 4.0,
    "temper": 0.5,
    "largest_score": 50.0,
    "prior_events": 10.0,
    "whole_bit": 0,
    "band_starts": 4 ** np.arange(1, 8),
}
SOURCES = ("flood", "value")
FIRST_FIT = "trial-"


class UpgradedFiles(Files):
    """A folder of format 3 or earlier, read as if it had the present files."""

    def __init__(self, files: Files, only_clear: bool) -> None:
        super().__init__(files.folder, files.checksums)
        self.only_clear = only_clear

    def read_arrays(self, name: str) -> Arrays:
        prefix, name = FIRST_FIT * name.startswith(FIRST_FIT), name.removeprefix(FIRST_FIT)
        if name == "caps":
            return {}
        if name.startswith("source-"):
            stored = super().read_arrays(f"{prefix}magnitudes")
            return _floods(stored, self.only_clear) if name == "source-flood" else _values(stored)
        stored = super().read_arrays(name if name == "classifier" else prefix + name)  # both fits shared one
        if name == "associations":
            more = {"n_neighbours": N_NEIGHBOURS} if "variants.keys" in stored else {}
            return stored | named("ownership", OWNERSHIP) | named("variants", more)
        if name.endswith("-sample"):  # format 1 has no gaps, times or attributes, and format 2 no values
            blank = Timelines.of(stored["offsets"], stored["keys"], stored["ids"])
            return {key: by_key(blank)[key] for key in ("gaps", "times", "attributes", "values")} | stored
        return stored


def _arrays(values: dict[str, Any]) -> Arrays:
    return {name: np.asarray(value) for name, value in values.items()}


def _floods(stored: Arrays, only_clear: bool) -> Arrays:
    model = under("floods", stored)
    period = int(model.pop("period"))
    windows, paces = (
        (np.append(WINDOWS[period > WINDOWS], period), PACES) if period else (UNTIMED_WINDOWS, UNTIMED_PACES)
    )
    clock = named("clock", {"period": period, "windows": windows, "paces": paces})
    return _arrays(FLOODS | {"only_clear": only_clear}) | named("model", model | FLOOD_MODEL | clock)


def _values(stored: Arrays) -> Arrays:
    found = _arrays(VALUES)
    for column in range(sum(name.endswith(".crowd") for name in stored)):
        found |= named(f"columns.{column}", VALUE_MODEL | under(f"values{column}", stored))
    return found


def upgraded(files: Files, manifest: dict[str, Any]) -> tuple[Files, dict[str, Any]]:
    facts = manifest["facts"]
    sequence: dict[str, Any] = SEQUENCE | {
        "statistic": manifest["statistic"],
        "samples": facts["settings"]["samples"],
        "seed": facts["settings"]["seed"],
        "fresh_candidates": manifest.get("fresh_candidates", False),
        "is_sought": manifest.get("uses_sequence", True),
    }
    refined = ["associations", "classifier"] if files.has("classifier") else []
    if refined:
        sequence["shape"] = facts.get("shape") or {}
        sequence["classifier"] = CLASSIFIER | {
            "features": manifest["features"],
            "mixture": MIXTURE | {name: each for name, each in manifest["mixture"].items() if name != "inflation"},
            "fold_run": manifest.get("fold_run", 256),
            # An old model that was saved again in format 3 lacks this mark too.
            "averages": "by_fold" not in files.read_arrays("classifier"),
        }
    stored = files.read_arrays("magnitudes") if files.has("magnitudes") else {}
    sources = [name for name, key in zip(SOURCES, ("floods.period", "values0.crowd")) if key in stored]
    folds = sorted(name.removesuffix(".parquet") for name in files.checksums if name.startswith("fold-"))
    fits = {"": sequence | {"parts": ["parameters", *folds, *refined]}}
    if files.has(f"{FIRST_FIT}parameters"):
        fits[FIRST_FIT] = sequence | {"parts": ["parameters", *refined]}
    only_clear = bool(refined) and sequence["shape"].get("complete", False)
    return UpgradedFiles(files, only_clear), manifest | {"sequence": fits, "sources": sources}


def weights(stored: dict[str, Any]) -> dict[str, Any]:
    """It has a shift for floods and one for values, even if the model has only one of them."""
    return WEIGHTS | stored | {"sources": [name for name in stored["names"] if name in SOURCES]}


def calibration(arrays: Arrays) -> Arrays:
    nulls = (match[1] for name in arrays if (match := re.fullmatch(r"(.*_sample(\.\d|_users))\.keys", name)))
    found = {f"{null}.fewest_in_group": np.asarray(FEWEST_IN_GROUP) for null in nulls}
    return arrays | found | named("user_rule", USER_RULE)
