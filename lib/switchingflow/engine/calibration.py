"""The result of Phase B: p-values and error rates for any alpha, with no refit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from switchingflow.engine.groups import LENGTH_BANDS, POPULARITY_BANDS
from switchingflow.stats.nulls import EmpiricalNull, GroupQuantileMap
from switchingflow.stats.users import UserNull

BREAKDOWNS = {"length": LENGTH_BANDS, "popularity": POPULARITY_BANDS, "new_user": ("known", "new")}


@dataclass(frozen=True)
class Reference:
    """What normal events of one kind score."""

    quantile_map: GroupQuantileMap
    nulls: list[EmpiricalNull]

    def p_values(self, statistic: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score, and the strictest of its p-values."""
        scores = self.quantile_map(statistic, groups)
        return scores, np.max([null.p_values(scores) for null in self.nulls], axis=0)


@dataclass(frozen=True)
class Calibration:
    method: str
    out_of_sample: Reference  # for events that the model has not counted
    in_sample: Reference  # for events of the training log, scored with their own counts left out
    ranks: list[EmpiricalNull]  # of minus Algorithm 1's rank p-value
    users: UserNull
    checks: dict[str, np.ndarray]  # p-values of normal events under a calibration made on other users, and their bands

    def beta(self, alpha: float) -> float:
        """The largest rank p-value that can be flagged within alpha; 0 if even the smallest is too common."""
        ranks = -np.concatenate([null.values for null in self.ranks])
        allowed = np.all([null.p_values(-ranks) <= alpha for null in self.ranks], axis=0)
        return float(ranks[allowed].max(initial=0))

    def finest_alpha(self) -> float:
        return max(null.finest for null in self.out_of_sample.nulls)

    def n_normal_events(self) -> int:
        return min(null.size for null in self.out_of_sample.nulls)

    def simulated_rate(self, alpha: float) -> float:
        return float((self.checks["simulated_p"] <= alpha).mean())

    def held_out_rate(self, alpha: float) -> float | None:
        """Among known users if there are any: that is what the p-values are calibrated on."""
        if "p" not in self.checks:
            return None
        known = self.checks["new_user"] == 0
        return float((self.checks["p"][known if known.any() else ~known] <= alpha).mean())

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

    def save(self) -> dict[str, np.ndarray]:
        arrays = {f"checks.{name}": values for name, values in self.checks.items()}
        arrays |= {"users.lengths": self.users.lengths, "users.scores": self.users.scores}
        arrays |= {
            "fresh.knots": self.out_of_sample.quantile_map.knots,
            "counted.knots": self.in_sample.quantile_map.knots,
        }
        for name, nulls in (
            ("fresh", self.out_of_sample.nulls),
            ("counted", self.in_sample.nulls),
            ("ranks", self.ranks),
        ):
            for i, null in enumerate(nulls):
                arrays |= {f"{name}.{i}.values": null.values, f"{name}.{i}.at_least": null.at_least}
        return arrays

    @classmethod
    def load(cls, method: str, arrays: dict[str, np.ndarray]) -> Calibration:
        def nulls(name: str) -> list[EmpiricalNull]:
            stems = [f"{name}.{i}" for i in range(2) if f"{name}.{i}.values" in arrays]
            return [EmpiricalNull(arrays[f"{stem}.values"], arrays[f"{stem}.at_least"]) for stem in stems]

        out_of_sample, in_sample = (
            Reference(GroupQuantileMap(arrays[f"{name}.knots"]), nulls(name)) for name in ("fresh", "counted")
        )
        checks = {name.removeprefix("checks."): values for name, values in arrays.items() if name.startswith("checks.")}
        return cls(
            method,
            out_of_sample,
            in_sample,
            nulls("ranks"),
            UserNull(arrays["users.lengths"], arrays["users.scores"]),
            checks,
        )


def rates_by_band(bands: tuple[str, ...], events: np.ndarray, flagged: np.ndarray) -> dict[str, dict[str, float]]:
    return {band: {"events": int(n), "rate": float(hits / n)} for band, n, hits in zip(bands, events, flagged) if n}
