"""What a run found and how far to trust it, from counts."""

from __future__ import annotations

from typing import Any

import numpy as np

from switchingflow.calibration.clumps import Count
from switchingflow.calibration.fdr import PValues
from switchingflow.calibration.reference import BREAKDOWNS, Calibration, rates_by_band
from switchingflow.findings import discoveries, drift, prevalence
from switchingflow.findings.tally import Tally
from switchingflow.kinds import KINDS
from switchingflow.options import DecisionSettings
from switchingflow.phases.fit.cleaning import REVIEWED
from switchingflow.phases.fit.fitting import Fitted

# With fewer normal events within alpha, the realised rate can be off by a factor of two.
FEWEST_IN_TAIL = 10
N_NAMED_CHANGES = 3  # enough for a rename's two sides, and few enough for one line of a warning
ALPHAS = (0.05, 0.01, 0.001, 0.0001)  # that people choose among
TOLD_OF_CHANGE = ("column", "value", "direction", "users", "events", "expected")


def error_rates(fitted: Fitted, calibration: Calibration, alpha: float) -> dict[str, Any]:
    """Returns what calibration alone says about this alpha."""
    return {
        "alpha": alpha,
        "beta": calibration.beta(alpha),
        "statistic": fitted.scorer.statistic,
        "calibration": calibration.method,
        "simulated_false_positive_rate": calibration.simulated_rate(alpha),
        "held_out_false_positive_rate": calibration.held_out_rate(alpha),
        "later_false_positive_rate": calibration.later_rate(alpha),
        "allowance": calibration.allowance,
        "planted_outliers_flagged": calibration.power(alpha),
        "held_out_events": len(calibration.checks.get("p", ())),
        "held_out_false_positive_rate_by": calibration.held_out_breakdown(alpha),
        "warnings": resolution_warnings(fitted, calibration, alpha),
    }


def resolution_warnings(fitted: Fitted, calibration: Calibration, alpha: float) -> list[str]:
    warnings, n, finest = [], calibration.n_normal_events(), calibration.finest_alpha()
    remedy = "raise alpha, calibrate with it, or fit on more data"
    if alpha < calibration.smallest_p_value():
        warnings.append(
            f"alpha {alpha:g} is finer than the data can resolve: calibration has {n:,} normal events, so the smallest "
            f"p-value is {calibration.smallest_p_value():.2g} and no later event can be flagged; {remedy}"
        )
    elif alpha * n < FEWEST_IN_TAIL:
        warnings.append(
            f"alpha {alpha:g} rests on the highest {max(int(alpha * n), 1)} of {n:,} normal events, so the real "
            f"false-positive rate may be off by a factor of two or more; {remedy}"
        )
    elif finest > alpha:
        remedy = "raise alpha or use --statistic lift" if fitted.scorer.statistic == "rank" else "raise alpha"
        warnings.append(
            f"alpha {alpha:g} is finer than the statistic can resolve: {finest:.2%} of normal "
            f"events tie at its top value; {remedy}"
        )
    level = max(alpha, drift.SMALLEST_LEVEL)
    if calibration.method == "simulate" and "p" in calibration.checks and _simulation_fails(calibration, level):
        warnings.append(
            f"{calibration.held_out_rate(level):.1%} of held-out events are flagged at alpha {level:g}: the model does "
            "not describe this log; use --calibration both"
        )
    return warnings


def _simulation_fails(calibration: Calibration, level: float) -> bool:
    """Says whether the held-out events would report drift against the rate that simulation promises."""
    flagged, usual = calibration.checks["p"] <= level, calibration.usual_flags(level)
    count = Count(int(flagged.sum()), len(flagged), len(flagged) / usual.opens.sum())
    return drift.is_far_above(usual.with_rate(level), count)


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


def _by_alpha(calibration: Calibration, p_values: PValues) -> list[dict[str, float]]:
    return [
        {"alpha": alpha, "flagged": int(p_values.within(alpha)), "flags_by_chance": round(alpha * p_values.size)}
        for alpha in ALPHAS
        if alpha >= calibration.smallest_p_value()
    ]


def explained_up_to(calibration: Calibration, settings: DecisionSettings) -> float:
    """No larger p-value can be flagged."""
    return discoveries.upper_bound(calibration, settings.fdr) if settings.fdr else settings.alpha


def of_detection(
    fitted: Fitted,
    calibration: Calibration,
    settings: DecisionSettings,
    cutoff: float,
    tally: Tally,
    timed: bool,
    changes: list[dict[str, Any]],
) -> dict[str, Any]:
    by_cell, flags = tally.by_cell, tally.flag_table()
    cube, n_in_sample, n_users = (
        by_cell.sum(axis=(4, 5)),
        int(by_cell[..., 1, :, :].sum()),
        int(by_cell[..., 1, :].sum()),
    )
    found, rates = flag_counts(cube), error_rates(fitted, calibration, settings.alpha)
    left_out, later = fitted.metadata.left_out, tally.steady_by_cell[..., 0, :].sum(axis=(3, 4))
    # Where the training log is judged again, the outliers that its fit left out come back as later events.
    n_back = sum(n for cause, n in left_out.items() if cause in REVIEWED) if n_in_sample else 0
    drifts = drift.warnings(calibration, tally.steady, later, settings.alpha) if later.sum() > 2 * n_back else []
    if drifts and changes:
        drifts[0] += f"; the largest changes: {', '.join(each['change'] for each in changes[:N_NAMED_CHANGES])}"
    warnings = fitted.metadata.warnings + rates["warnings"] + drifts
    if n_in_sample and not fitted.scorer.sequence.leaves_events_out:
        warnings.append(
            f"the model was fitted on {n_in_sample:,} of these events and may call them normal; fit with --cross-fit"
        )
    if fitted.scorer.sequence.tables and fitted.metadata.shape.pause and not timed:
        warnings.append("the model uses the time between events, and this input has no times")
    if settings.fdr and found["events"] and not found["flagged"]:
        remedy = "give a cleaner --train" if 2 * n_in_sample > found["events"] else "calibrate with a smaller --alpha"
        warnings.append(
            f"no events stand out enough to be flagged at --fdr {settings.fdr:g}; "
            f"raise it, {remedy}, or decide by --alpha"
        )
    usual_clear = sum(n for cause, n in left_out.items() if cause not in REVIEWED) / (
        fitted.metadata.events + sum(left_out.values())
    )
    mixture = fitted.scorer.sequence.classifier.mixture if fitted.scorer.sequence.classifier else None
    model = {
        name: getattr(fitted.metadata, name)
        for name in ("id", "users", "events", "actions", "chosen", "held_out_auc", "left_out")
    } | {"left_out_alerts": fitted.metadata.alerts.get("left_out", [])}
    return (
        found
        | rates
        | {
            "findings": prevalence.estimate(
                calibration, tally.unexplained, flags[~flags.is_explained], cutoff, usual_clear
            )
            | {
                "flags_by_chance": round(cutoff * found["events"]),
                "by_alpha": _by_alpha(calibration, tally.p_values),
                "first_users": tally.first_users(),
                "changes": len(changes),
                "first_changes": [{name: each[name] for name in TOLD_OF_CHANGE} for each in changes[:N_NAMED_CHANGES]],
                "flags_explained_by_changes": int(flags["count"][flags.is_explained].sum()),
            }
            if found["events"]
            else None,
            "flagged_by_kind": {kind: n for kind in KINDS if (n := int(flags["count"][flags.kind == kind].sum()))},
            "users": n_users,
            "over_time": tally.over_time(),
            "events_seen_in_training": n_in_sample,
            "fdr": settings.fdr,
            "p_value_cutoff": cutoff,
            "model": model | {"kinds": mixture.by_kind() if mixture else {}},
            "drift": bool(drifts),
            "warnings": warnings,
        }
    )
