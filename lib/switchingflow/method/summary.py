"""What a run found and how far to trust it, from counts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from switchingflow.data.counts import SparseCounts
from switchingflow.errors import UserError
from switchingflow.kinds import KINDS
from switchingflow.method import prevalence
from switchingflow.method.findings import Findings
from switchingflow.method.fitting import Fitted
from switchingflow.method.groups import POPULARITY_BANDS
from switchingflow.method.outputs import IN_SAMPLE_CELLS
from switchingflow.method.reference import BREAKDOWNS, Calibration, rates_by_band
from switchingflow.method.tally import Tally
from switchingflow.options import DecisionSettings
from switchingflow.stats import fdr

DRIFT_FACTOR, DRIFT_SIGMAS, DRIFT_MARGIN = 2.0, 4.0, 0.02
FEWEST_IN_TAIL = 10
# blocks(function, start) adds function(findings) of every scored block to start, wherever the engine keeps them.
Blocks = Callable[[Callable[[Findings], Any], Any], Any]


def error_rates(fitted: Fitted, calibration: Calibration, alpha: float) -> dict[str, Any]:
    """What calibration alone says about this alpha."""
    return {
        "alpha": alpha,
        "beta": calibration.beta(alpha),
        "statistic": fitted.scorer.statistic,
        "calibration": calibration.method,
        "simulated_false_positive_rate": calibration.simulated_rate(alpha),
        "held_out_false_positive_rate": calibration.held_out_rate(alpha),
        "planted_outliers_flagged": calibration.power(alpha),
        "held_out_events": len(calibration.checks.get("p", ())),
        "held_out_false_positive_rate_by": calibration.held_out_breakdown(alpha),
        "warnings": resolution_warnings(fitted, calibration, alpha),
    }


def resolution_warnings(fitted: Fitted, calibration: Calibration, alpha: float) -> list[str]:
    warnings, n, finest = [], calibration.n_normal_events(), calibration.finest_alpha()
    if alpha * n < FEWEST_IN_TAIL:
        warnings.append(
            f"alpha {alpha:g} is finer than the data can resolve: calibration has {n:,} normal events, "
            f"so the smallest p-value is {1 / (n + 1):.2g}; raise alpha, calibrate with it, or fit on more data"
        )
    elif finest > alpha:
        remedy = "raise alpha or use --statistic lift" if fitted.scorer.statistic == "rank" else "raise alpha"
        warnings.append(
            f"alpha {alpha:g} is finer than the statistic can resolve: {finest:.2%} of normal "
            f"events tie at its top value; {remedy}"
        )
    rate = calibration.held_out_rate(alpha)
    if rate is not None and _is_far(rate, alpha, len(calibration.checks["p"])) and rate > alpha:
        warnings.append(
            f"{rate:.1%} of held-out events are flagged at alpha {alpha:g}: the model does not "
            "describe this log; use --calibration both"
        )
    return warnings


def _is_far(seen: float, expected: float, n: int) -> bool:
    """Off by a factor, and by more than chance."""
    beyond_chance = abs(seen - expected) > DRIFT_SIGMAS * np.sqrt(max(expected * (1 - expected), 1 / n) / n)
    return beyond_chance and not expected / DRIFT_FACTOR <= seen <= expected * DRIFT_FACTOR


def flag_counts(cube: np.ndarray) -> dict[str, Any]:
    """`cube` counts events by (length, popularity, new user, new action, flagged)."""

    def margin(axis: int) -> np.ndarray:
        return cube.sum(axis=tuple(other for other in range(4) if other != axis))

    n_events, n_flagged = int(cube.sum()), int(cube[..., 1].sum())
    return {
        "events": n_events,
        "flagged": n_flagged,
        "flagged_share": n_flagged / max(n_events, 1),
        "new_user_events": int(margin(2)[1].sum()),
        "new_action_events": int(margin(3)[1].sum()),
        "flagged_share_by": {
            name: rates_by_band(bands, margin(i).sum(axis=1), margin(i)[:, 1])
            for i, (name, bands) in enumerate(BREAKDOWNS.items())
        },
    }


def drift_warnings(
    calibration: Calibration, cube: np.ndarray, alpha: float, share_within_alpha: float, n_in_sample: int
) -> list[str]:
    """Compares this input with the held-out events. An input that the model has counted cannot have drifted."""
    n, warnings = int(cube.sum()), []
    if 2 * n_in_sample >= n:
        return []
    expected = calibration.held_out_rate(alpha)
    expected = calibration.simulated_rate(alpha) if expected is None else expected
    # Short sequences and new users may rightly be flagged less often, so only an input without them can be too quiet.
    comparable = share_within_alpha > expected or cube[2:, :, 0].sum() > 0.8 * n
    if comparable and _is_far(share_within_alpha, expected, n):
        warnings.append(
            f"drift: {share_within_alpha:.1%} of events have a p-value within alpha, "
            f"against {expected:.1%} at calibration"
        )
    if "popularity" in calibration.checks:
        unknown = len(POPULARITY_BANDS) - 1
        seen, usual = cube[:, unknown].sum() / n, (calibration.checks["popularity"] == unknown).mean()
        if seen > usual + DRIFT_MARGIN and _is_far(seen, usual, n):
            warnings.append(
                f"drift: {seen:.1%} of events have a new or rare action, against {usual:.1%} at calibration"
            )
    return warnings


def explained_up_to(calibration: Calibration, settings: DecisionSettings) -> float:
    """No larger p-value can be flagged."""
    return max(settings.fdr, _own_log_cutoff(calibration, settings.fdr)) if settings.fdr else settings.alpha


def _own_log_cutoff(calibration: Calibration, rate: float) -> float:
    return fdr.own_log_cutoff(
        calibration.checks.get("planted_p", np.empty(0)), len(calibration.checks.get("p", ())), rate
    )


def fdr_cutoff(
    calibration: Calibration, p_values: np.ndarray, counts: np.ndarray, n_in_sample: int, rate: float
) -> float:
    """From the distinct p-values and their counts. The training log is its own reference, outliers and all."""
    cutoff = fdr.benjamini_hochberg_cutoff(p_values, counts, rate)
    if 2 * n_in_sample <= counts.sum():
        return cutoff
    if "planted_p" not in calibration.checks:
        raise UserError(
            "--fdr on the training log itself needs planted outliers to compare with, and this model has none; "
            "calibrate it again, give a separate --train, or use --alpha"
        )
    return max(cutoff, _own_log_cutoff(calibration, rate))


def of_blocks(
    fitted: Fitted, calibration: Calibration, settings: DecisionSettings, blocks: Blocks, timed: bool
) -> dict[str, Any]:
    """Settles the cutoff, which the summary has as `p_value_cutoff`, and counts what it flags."""
    alpha, cutoff = settings.alpha, settings.alpha
    if settings.fdr:
        distinct, n_in_sample = blocks(
            lambda found: (found.distinct_p_values(), int(np.isin(found.cells, IN_SAMPLE_CELLS).sum())),
            (SparseCounts.of(np.empty(0, np.int64)), 0),
        )
        cutoff = fdr_cutoff(calibration, distinct.keys.view(np.float64), distinct.counts, n_in_sample, settings.fdr)
    tally = blocks(lambda found: Tally.of(found, alpha, cutoff), Tally.of_nothing())
    return of_detection(fitted, calibration, settings, cutoff, tally, timed)


def of_detection(
    fitted: Fitted, calibration: Calibration, settings: DecisionSettings, cutoff: float, tally: Tally, timed: bool
) -> dict[str, Any]:
    by_cell, flags = tally.by_cell, tally.flag_table()
    cube, n_in_sample, n_users = (
        by_cell.sum(axis=(4, 5)),
        int(by_cell[..., 1, :, :].sum()),
        int(by_cell[..., 1, :].sum()),
    )
    found, rates = flag_counts(cube), error_rates(fitted, calibration, settings.alpha)
    within_alpha = tally.within_alpha / max(found["events"], 1)
    drift = drift_warnings(calibration, cube, settings.alpha, within_alpha, n_in_sample)
    warnings = fitted.metadata.warnings + rates["warnings"] + drift
    if n_in_sample and not (fitted.scorer.model.leaves_events_out or fitted.scorer.fold_models):
        warnings.append(
            f"the model was fitted on {n_in_sample:,} of these events and may call them normal; fit with --cross-fit"
        )
    if fitted.scorer.tables and fitted.metadata.shape.pause and not timed:
        warnings.append("the model uses the time between events, and this input has no times")
    if settings.fdr and found["events"] and not found["flagged"]:
        remedy = "give a cleaner --train" if 2 * n_in_sample > found["events"] else "calibrate with a smaller --alpha"
        warnings.append(
            f"no events stand out enough to be flagged at --fdr {settings.fdr:g}; "
            f"raise it, {remedy}, or decide by --alpha"
        )
    mixture = fitted.scorer.classifier.mixture if fitted.scorer.classifier else None
    model = {
        name: getattr(fitted.metadata, name) for name in ("id", "users", "events", "actions", "chosen", "held_out_auc")
    }
    return (
        found
        | rates
        | {
            "findings": prevalence.estimate(
                calibration, flags, found["events"], n_in_sample, cutoff, mixture.mean_ratio if mixture else None
            )
            | {"first_users": tally.first_users()}
            if found["events"]
            else None,
            "flagged_by_kind": {kind: n for kind in KINDS if (n := int(flags["count"][flags.kind == kind].sum()))},
            "users": n_users,
            "events_seen_in_training": n_in_sample,
            "fdr": settings.fdr,
            "p_value_cutoff": cutoff,
            "model": model | {"kinds": mixture.by_kind() if mixture else {}},
            "drift": bool(drift),
            "warnings": warnings,
        }
    )
