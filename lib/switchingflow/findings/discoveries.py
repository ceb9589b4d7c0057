"""The p-value cutoff of `--fdr`, for an input of later events, of the training log, or of both."""

from __future__ import annotations

import numpy as np

from switchingflow.calibration import fdr
from switchingflow.calibration.reference import Calibration
from switchingflow.errors import UserError
from switchingflow.findings import own_log
from switchingflow.findings.tally import InputCounts


def upper_bound(calibration: Calibration, rate: float) -> float:
    """No cutoff is larger, so only the events within it need reasons while they are scored."""
    if (fixed := calibration.fixed_own_cutoff(rate)) is not None:
        return max(rate, fixed)
    # Were all outliers of the training log flagged, and the rate of false flags beside them.
    share = fdr.outlier_share(calibration.own_planted, calibration.in_sample.nulls[0].size)
    return max(rate, share / (1 - rate) if share < 1 - rate else 1.0)


def cutoff(calibration: Calibration, counts: InputCounts, rate: float) -> float:
    """Among later events, Benjamini and Hochberg's. In the training log, false flags are all but the real ones."""
    everything = counts.later + counts.own
    is_mostly_own = counts.own.size > counts.later.size
    if is_mostly_own and "planted_p" not in calibration.checks:
        raise UserError(
            "--fdr on the training log itself needs planted outliers to compare with, and this model has none; "
            "calibrate it again, give a separate --train, or use --alpha"
        )
    if (fixed := calibration.fixed_own_cutoff(rate)) is not None:
        return max(fdr.benjamini_hochberg_cutoff(everything, rate), fixed * is_mostly_own)
    bound = upper_bound(calibration, rate)

    def false_flags(levels: np.ndarray) -> np.ndarray:
        expected = levels * counts.later.size + own_log.false_flags(calibration, counts, levels)
        return np.where(levels <= bound, expected, np.inf)

    return fdr.largest_cutoff(everything, false_flags, rate)
