"""The result of Phase B: p-values and error rates for any alpha, with no refit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from switchingflow.calibration import fdr
from switchingflow.calibration.clumps import UsualRate
from switchingflow.calibration.groups import LENGTH_BANDS, POPULARITY_BANDS
from switchingflow.calibration.nulls import EmpiricalNull, GroupedNull
from switchingflow.calibration.users import UserNull, UserRule
from switchingflow.data.histories import EARLIEST_DATE

BREAKDOWNS = {"length": LENGTH_BANDS, "popularity": POPULARITY_BANDS, "new_user": ("known", "new")}
# Clumps are measured on at least this many flags, however small the level.
FEWEST_FOR_CLUMPS = 30
# Where the checks do not say whose events they are, this many in a row are taken for one user's.
ASSUMED_USER_EVENTS = 100


@dataclass(frozen=True)
class Reference:
    """What normal events score: real ones by group, simulated ones, or both."""

    nulls: list[GroupedNull]

    def p_values(self, statistic: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score, and the strictest of its p-values."""
        return statistic, np.max([null.p_values(statistic, groups) for null in self.nulls], axis=0)


@dataclass(frozen=True)
class Calibration:
    method: str
    out_of_sample: Reference  # for events that the model was not fitted on
    in_sample: Reference  # for events of the training log, scored with their own counts left out
    ranks: list[EmpiricalNull]  # of minus Algorithm 1's rank p-value
    out_of_sample_users: UserNull
    in_sample_users: UserNull
    # P-values: `simulated_p`, and `p` of held-out events, each under a calibration on other users; `later_p` of the
    # later held-out events under one on the earlier; `planted_p` and `own_planted_p` of outliers planted among them,
    # as later events and as the training log's. The other arrays describe those events.
    checks: dict[str, np.ndarray]
    allowance: float | None  # by which the held-out scores were raised, if that is known
    user_rule: UserRule

    # Only the stored history is trusted. Were context trusted too, yesterday's impostor would vouch for today's.
    trusts_context: ClassVar[bool] = False

    def p_values(
        self, statistic: np.ndarray, groups: np.ndarray, in_sample: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each event's score and p-value, among the normal events that are most like it.

        An event from the training log's own time, such as a like between pins, is not later than the model. It meets a
        history that surrounds it, as that log's events do, and is ranked among those.
        """
        references = [(self.out_of_sample, ~in_sample), (self.in_sample, in_sample)]
        if "last_time" in self.checks:
            is_between = ~in_sample & (times <= self.checks["last_time"]) & (times >= EARLIEST_DATE)
            others = Reference([replace(null, is_whole_log=False) for null in self.in_sample.nulls])
            references[:1] = [(self.out_of_sample, ~in_sample & ~is_between), (others, is_between)]
        scores, p_values = np.empty((2, len(statistic)))
        for reference, own in references:
            scores[own], p_values[own] = reference.p_values(statistic[own], groups[own])
        return scores, p_values

    def own_share(self, n_events: int, p_values: fdr.PValues) -> float:
        """Of outliers like the planted ones, among so many events of the training log."""
        given = self.own_planted, n_events, p_values
        return fdr.outlier_share(*given) if fdr.cautious_share(*given) else 0.0

    def fixed_own_cutoff(self, rate: float) -> float | None:
        """The cutoff for a false discovery rate on the training log, if it does not depend on the input."""
        return None

    def beta(self, alpha: float) -> float:
        """The largest rank p-value that can be flagged within alpha; 0 if even the smallest is too common."""
        ranks = -np.concatenate([null.values for null in self.ranks])
        allowed = np.all([null.p_values(-ranks) <= alpha for null in self.ranks], axis=0)
        return float(ranks[allowed].max(initial=0))

    def finest_alpha(self) -> float:
        return max(null.finest for null in self.out_of_sample.nulls)

    def n_normal_events(self) -> int:
        return min(null.size for null in self.out_of_sample.nulls)

    def n_normal_users(self) -> int:
        return self.out_of_sample_users.size

    @property
    def top_score(self) -> float:
        """Of the normal events. P-values cannot tell higher scores apart."""
        return float(self.checks.get("top_score", np.inf))

    def smallest_p_value(self) -> float:
        return 1 / (self.n_normal_events() + 1)

    @property
    def own_planted(self) -> np.ndarray:
        """The p-values that planted outliers would get in the training log."""
        return self.checks.get("own_planted_p", self.checks.get("planted_p", np.empty(0)))

    @property
    def _normal_p(self) -> np.ndarray:
        return self.checks["p"] if "p" in self.checks else self.checks["simulated_p"]

    def usual_rate(self, marks: np.ndarray) -> UsualRate:
        """For a mark on each held-out event."""
        opens = self.checks.get("opens", np.arange(len(marks)) % ASSUMED_USER_EVENTS == 0)
        return UsualRate(float(marks.mean()), marks, opens, self.checks.get("day", np.zeros(len(marks), int)))

    def strongest(self, level: float, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Marks that share of the held-out events, or enough to see their clumps."""
        p_values = self._normal_p[among]
        return p_values <= np.quantile(p_values, min(max(level, FEWEST_FOR_CLUMPS / len(p_values)), 0.5))

    def usual_flags(self, level: float) -> UsualRate:
        return self.usual_rate(self.strongest(level)).with_rate(float((self._normal_p <= level).mean()))

    def simulated_rate(self, alpha: float) -> float:
        return float((self.checks["simulated_p"] <= alpha).mean())

    def held_out_rate(self, alpha: float) -> float | None:
        return float((self.checks["p"] <= alpha).mean()) if "p" in self.checks else None

    def later_rate(self, alpha: float) -> float | None:
        """The share of the later held-out events that a calibration on the earlier ones flags."""
        later = self.checks.get("later_p", ())
        return float(np.mean(later <= np.float64(alpha))) if len(later) else None

    def held_out_breakdown(self, alpha: float) -> dict[str, Any]:
        if "p" not in self.checks:
            return {}
        flagged = self.checks["p"] <= alpha
        return {
            name: rates_by_band(
                bands,
                np.bincount(self.checks[name], None, len(bands)),
                np.bincount(self.checks[name], flagged, len(bands)),
            )
            for name, bands in BREAKDOWNS.items()
        }

    def power(self, alpha: float) -> float | None:
        """The share of planted outliers that are flagged."""
        planted = self.checks.get("planted_p", ())
        return float(np.mean(planted <= np.float64(alpha))) if len(planted) else None


def rates_by_band(bands: tuple[str, ...], events: np.ndarray, flagged: np.ndarray) -> dict[str, dict[str, float]]:
    return {band: {"events": int(n), "rate": float(hits / n)} for band, n, hits in zip(bands, events, flagged) if n}
