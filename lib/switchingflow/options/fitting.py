"""The options that shape a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from switchingflow.errors import UserError
from switchingflow.kinds import COMPLETE_ONLY, KINDS
from switchingflow.limits import MAX_ACTIONS
from switchingflow.options.declaring import Options, option

PAPER_PRESET: dict[str, Any] = {"statistic": "rank", "calibration": "simulate", "refine": False, "min_count": 1}


@dataclass(frozen=True, kw_only=True)
class FitSettings(Options):
    model: str = option("switchingflow", "model", "null model: a built-in name, or package.module:Class")
    preset: str = option("default", "model", "'paper' is the paper to the letter", choices=("default", "paper"))
    environments: int | None = option(
        None, "model", "environments or hidden states (default: tuned)", between=(1, 1024)
    )
    sweeps: int | None = option(
        None, "model", "Gibbs sweeps, EM steps or epochs (default: until flat)", between=(1, 10**5)
    )
    smoothing: float | None = option(
        None, "model", "k, the prior mass of a transition row (default: tuned)", inside=(0, 1e9)
    )
    jump_candidates: float | None = option(
        None, "model", "q, the share of jump candidates (default: tuned)", inside=(0, 1)
    )
    window: int | None = option(
        None, "model", "B: the context of tribeflow, ngram, skipgram, rnn and lstm", between=(1, 32)
    )
    min_count: int = option(2, "model", "actions seen less often are pooled as one", between=(1, 10**9))
    max_actions: int | None = option(
        None, "model", "keep the most frequent actions, pool the rest", between=(1, MAX_ACTIONS)
    )
    statistic: str | None = option(None, "model", "decide by this statistic, unrefined", choices=("lift", "rank"))
    complete: bool = option(False, "model", "each sequence is a finished case: judge its start, end and make-up")
    look_for: str | None = option(None, "model", "kinds of outlier to look for, separated by commas (default: all)")
    sources: str | None = option(None, "model", "your own sources of evidence, as package.module:Class, by commas")
    refine: bool | None = option(None, "model", "train the refinement stage (default: for the default model)")
    cross_fit: bool | None = option(
        None, "model", "fit fold models to score the training log (default: without --train)"
    )
    samples: int = option(500, "model", "T, the candidate actions ranked per event", between=(2, MAX_ACTIONS + 1))
    calibration: str = option(
        "both", "model", "source of the null distribution", choices=("both", "simulate", "holdout")
    )
    seed: int = option(0, "model", "seed of every random choice", between=(0, 2**31 - 1))

    def __post_init__(self) -> None:
        for name in ("look_for", "sources"):
            if isinstance(listed := getattr(self, name), list | tuple):
                object.__setattr__(self, name, ",".join(map(str, listed)))
        super().__post_init__()
        for kind in self.kinds:
            if kind not in KINDS:
                raise UserError(f"--look-for takes kinds among {', '.join(KINDS)}, not {kind!r}")
            if kind in COMPLETE_ONLY and not self.complete:
                raise UserError(f"--look-for {kind} needs --complete")
        if self.refine and (self.statistic or self.calibration == "simulate"):
            raise UserError(
                "--refine decides by its own held-out statistic: drop --statistic and --calibration simulate"
            )

    @property
    def kinds(self) -> list[str]:
        """Those that `look_for` names."""
        return [] if self.look_for is None else [kind.strip() for kind in self.look_for.split(",")]

    @property
    def own_sources(self) -> list[str]:
        return [name.strip() for name in (self.sources or "").split(",") if name.strip()]

    @property
    def trusted(self) -> list[str]:
        """The classes that a model folder may import, since the caller has named them too."""
        return [self.model, *self.own_sources]
