"""One score from the likelihood ratios of the classifier's classes.

Each class is first set against how rare its ratio is among real events, so that none can use up the others' share of
the false flags. Then each counts in proportion to how well this log can show it.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from switchingflow.data.shape import Shape
from switchingflow.errors import UserError
from switchingflow.kinds import SWAP, number_of
from switchingflow.stats.survival import SurvivalFunction
from switchingflow.storing import stored


class Term(NamedTuple):
    """All in logs. Below the gate a ratio falls twice as fast; above it, it rises by `slope`."""

    weight: float
    gate: float
    slope: float = 1.0


NO_GATE = -100.0  # below any ratio
FLOOR = -7.0  # lower scores say nothing more, so they tie, and none is flagged to fill the rate
# The log weights of a stream's kinds. Its ordinary events often look like the others, which get OTHER_WEIGHT.
WEIGHTS, OTHER_WEIGHT = {"run": 0.0, "long run": 0.0, "attribute": 0.0, "detour": -2.0, "repeat": -2.0}, -3.0
# Where times are real, an impostor comes and goes with a session: a far sharper claim, if the evidence is strong.
IN_SESSIONS = {"run": Term(2.5, 4), "long run": Term(-1, NO_GATE)}
# A log may hold many swaps, and finished cases many outliers of any kind. That makes those look common, and they would
# be buried under the rarer kinds unless they could count this much above their surprise.
ROOM = 2.5
POWER_ALPHA = 0.05  # a kind's power is measured at the default alpha
POWER_EXPONENT = 3  # a kind that is found half of the time gets an eighth of its weight
LEAST_POWER = POWER_ALPHA  # what guessing finds


def kind_of(name: str) -> str:
    return name.removeprefix("long ")


@stored("classes terms power floor knots rooms other_kind_margin swap_favour")
@dataclass(frozen=True)
class Mixture:
    classes: list[str]
    terms: list[list[float] | None]  # None for a class that is not looked for
    power: list[float]  # the share of each class's planted events that its own ratio finds
    floor: float = FLOOR
    # Of each class, the knots of its survival function among real events. Without any, the ratios are not capped.
    knots: list[list[list[float]]] = field(default_factory=list)
    rooms: list[float] = field(default_factory=list)  # how far each may count above its surprise
    other_kind_margin: float = 3.0  # an event loses score where a kind that is not sought explains it this much better
    swap_favour: float = 0.5  # where the classes cannot be told apart, the plainest kind is named

    def score(self, log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score, and the number of the kind that explains each event best."""
        sought = [i for i, term in enumerate(self.terms) if term]
        weights, gates, slopes = np.array([self.terms[i] for i in sought]).T
        own, kinds = log_ratios[:, sought], np.array([number_of(kind_of(self.classes[i])) for i in sought])
        above = self._tempered(own, sought) - gates
        terms = weights + gates + above * np.where(above > 0, slopes, 2)
        top = terms.max(axis=1)
        scores = top + np.log(sum(np.exp(terms.T - top)))
        scores -= np.maximum(log_ratios.max(axis=1) - own.max(axis=1) - self.other_kind_margin, 0)
        return np.maximum(scores, self.floor), kinds[(own + self.swap_favour * (kinds == SWAP)).argmax(axis=1)]

    def _tempered(self, log_ratios: np.ndarray, classes: list[int]) -> np.ndarray:
        """Halfway between each ratio and its surprise, which no true ratio exceeds (Markov's inequality)."""
        if not self.knots:
            return log_ratios
        rarities = (SurvivalFunction(np.array(self.knots[i][0]), np.array(self.knots[i][1]), 1.0) for i in classes)
        surprises = np.column_stack([rarity.surprise(own) for rarity, own in zip(rarities, log_ratios.T)])
        return np.minimum(surprises + np.take(self.rooms, classes), (surprises + log_ratios) / 2)

    def by_kind(self) -> dict[str, float]:
        """The power for each kind that is looked for."""
        return {name: round(power, 3) for name, term, power in zip(self.classes, self.terms, self.power) if term}


def _term(name: str, power: float, shape: Shape, look_for: list[str]) -> Term:
    if name == "swap" or look_for:  # few ratios make little noise
        return Term(0, NO_GATE)
    term = Term(WEIGHTS.get(name, OTHER_WEIGHT), NO_GATE)
    if shape.complete and name != "timing":  # a skipped or moved step is as likely as a wrong one
        term = Term(0, NO_GATE)
    elif shape.pause:
        term = IN_SESSIONS.get(name, term)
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
    rarities = map(SurvivalFunction.of_log_ratios, log_ratios[labels == 0].T)
    knots = [[each.scores.tolist(), each.surprises.tolist()] for each in rarities]
    rooms = [ROOM * (name == "swap" or shape.complete) for name in classes]
    return Mixture(classes, terms, power, knots=knots, rooms=rooms)
