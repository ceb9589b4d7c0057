"""One score from the likelihood ratios of the classifier's classes.

A plain sum would drown a swap's evidence in the noise of a dozen other ratios. So each other class counts for less,
in proportion to how well this log can show it, and some count fully only above a gate.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from switchingflow.data.shape import Shape
from switchingflow.errors import UserError
from switchingflow.kinds import SWAP, number_of


class Term(NamedTuple):
    """All in logs. Below the gate a ratio falls twice as fast; above it, it rises by `slope`."""

    weight: float
    gate: float
    slope: float = 1.0


NO_GATE = -100.0  # below any ratio
FLOOR = -14.0  # lower scores say nothing more, so they tie, and none is flagged to fill the rate
# In a stream, a kind matches a swap's weight only where its ratio is some twenty times as high.
USUAL = Term(-3, NO_GATE)
IN_CASES = Term(0, 0)  # in finished cases a skipped or moved step is as likely as a wrong one
# Kinds that ordinary events often resemble, such as repeats and odd gaps, count fully only above a gate.
TERMS = {
    "detour": Term(-2, 2),
    "repeat": Term(-4, 4.5),
    "attribute": Term(-1, 2),
    "timing": Term(-4, 4, 0.6),
    "run": Term(-2, 4),
    "long run": Term(-2.5, 2),
}
# Where times are real, an impostor comes and goes with a session: a far sharper claim. The weight includes about the
# log of INFLATION, by which the swaps' top ratios would otherwise crowd such runs out.
RUN_OF_SESSIONS = Term(2.5, 4)
POWER_ALPHA = 0.05  # a kind's power is measured at the default alpha
POWER_EXPONENT = 3  # a kind that is found half of the time gets an eighth of its weight
LEAST_POWER = POWER_ALPHA  # what guessing finds
INFLATION = 3.0  # allowing for contamination raises the top hundredth of a clean log's ratios by about this factor


def kind_of(name: str) -> str:
    return name.removeprefix("long ")


@dataclass(frozen=True)
class Mixture:
    classes: list[str]
    terms: list[list[float] | None]  # None for a class that is not looked for
    power: list[float]  # the share of each class's planted events that its own ratio finds
    floor: float = FLOOR
    inflation: float = 1.0  # how many times too high the top ratios are where a log is clean after all
    other_kind_margin: float = 3.0  # an event loses score where a kind that is not sought explains it this much better
    swap_favour: float = 0.5  # where the classes cannot be told apart, the plainest kind is named

    def score(self, log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score, and the number of the kind that explains each event best."""
        sought = [i for i, term in enumerate(self.terms) if term]
        weights, gates, slopes = np.array([self.terms[i] for i in sought]).T
        own, kinds = log_ratios[:, sought], np.array([number_of(kind_of(self.classes[i])) for i in sought])
        above = own - gates
        terms = weights + gates + above * np.where(above > 0, slopes, 2)
        top = terms.max(axis=1)
        scores = top + np.log(sum(np.exp(terms.T - top)))
        scores -= np.maximum(log_ratios.max(axis=1) - own.max(axis=1) - self.other_kind_margin, 0)
        return np.maximum(scores, self.floor), kinds[(own + self.swap_favour * (kinds == SWAP)).argmax(axis=1)]

    @property
    def mean_ratio(self) -> float:
        """What exp(score) averages at most over normal events."""
        return self.inflation * float(sum(np.exp(term[0]) for term in self.terms if term))

    def by_kind(self) -> dict[str, float]:
        """The power for each kind that is looked for."""
        return {name: round(power, 3) for name, term, power in zip(self.classes, self.terms, self.power) if term}


def _term(name: str, power: float, shape: Shape, look_for: list[str]) -> Term:
    if name == "swap" or look_for:  # few ratios make little noise
        return Term(0, NO_GATE)
    if shape.complete and name != "timing":
        term = IN_CASES
    elif name == "run" and shape.pause:
        term = RUN_OF_SESSIONS
    else:
        term = TERMS.get(name, USUAL)
    return term._replace(weight=term.weight + POWER_EXPONENT * float(np.log(max(power, LEAST_POWER))))


def weigh(classes: list[str], log_ratios: np.ndarray, labels: np.ndarray, shape: Shape, look_for: list[str]) -> Mixture:
    """From ratios on events that the network did not train on. Label 0 is real, and i + 1 is classes[i]."""
    bars = np.quantile(log_ratios[labels == 0], 1 - POWER_ALPHA, axis=0)
    power = [float((log_ratios[labels == i + 1, i] > bar).mean()) for i, bar in enumerate(bars)]
    terms = [
        list(_term(name, own, shape, look_for)) if kind_of(name) in (look_for or shape.kinds) else None
        for name, own in zip(classes, power)
    ]
    if not any(terms):
        raise UserError(
            f"no {' or '.join(look_for)} outliers could be planted in this log, so they cannot be looked for"
        )
    return Mixture(classes, terms, power, inflation=INFLATION)
