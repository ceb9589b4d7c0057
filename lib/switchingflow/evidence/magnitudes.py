"""Floods and values as one piece of evidence, on the scale of the refinement stage's log likelihood ratios."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from switchingflow.data.sequences import Timelines
from switchingflow.evidence.floods.model import FloodModel
from switchingflow.evidence.values import robust
from switchingflow.evidence.values.model import ValueModel

NO_EVIDENCE = -100.0  # below any log ratio
# A surprise s becomes the log ratio 2 (s - EVEN), which is even where about one event in twenty lies, and is 4 near
# one in a hundred. That is how the networks' ratios fall among real events. Past TAPER it rises only as s does.
EVEN = 3.0
TAPER = 7.0
# Every log is searched for floods, and most have only mild bursts. So their ratio is steeper up to TAPER, and
# equals that of a value at this surprise.
FLOOD_GATE = 6.0
# From this log ratio on, an event is called a flood whatever else is odd about it, so that a flood stays in one piece.
PLAIN_FLOOD = 3.0
# How far a value's rarity for its action, or overall, can raise its rarity for the user. A user's habit is no outlier.
MOST_CORROBORATION = 2.0
# Odd values come in spells, as with a stolen card or a broken sensor. Within this many events of one,
SPELL_REACH = 5
SPELL_ODDS = 20.0  # another is about this many times likelier than elsewhere.
RARE_OUTLIERS = 7.0  # the log ratio at which a neighbour is as likely an outlier as not, if one in a thousand is
# A burst that holds this many times the usual, or has this surprise, is kept from the model of the sequence.
CLEAR_EXCESS = 50.0
CLEAR_SURPRISE = 10.0  # one event in 20,000


def log_ratio(surprise: np.ndarray) -> np.ndarray:
    return surprise - EVEN + np.minimum(surprise, TAPER) - EVEN


def _in_spell(log_ratios: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The log of how much likelier an outlier is beside these neighbours."""
    highest = np.full(len(owners), NO_EVIDENCE)
    for shift in range(1, min(SPELL_REACH + 1, len(owners))):
        early, late = slice(-shift), slice(shift, None)
        for own, other in ((early, late), (late, early)):
            np.maximum(highest[own], log_ratios[other], out=highest[own], where=owners[early] == owners[late])
    return np.log1p(SPELL_ODDS / (1 + np.exp(np.minimum(RARE_OUTLIERS - highest, 50))))


class Judged(NamedTuple):
    """One element per target."""

    flood: np.ndarray  # log likelihood ratios
    value: np.ndarray
    is_clear_flood: np.ndarray


@dataclass(frozen=True)
class Magnitudes:
    floods: FloodModel | None
    values: list[ValueModel]  # one for each value column, if values are looked for

    @property
    def mean_ratio(self) -> float:
        """About what the ratios average over normal events."""
        return float(np.exp(TAPER - 2 * EVEN) * (bool(self.values) + bool(self.floods) * np.exp(TAPER - FLOOD_GATE)))

    def judge(self, timelines: Timelines) -> Judged:
        """For whole timelines: a flood can be longer than any window."""
        targets = timelines.targets
        flood, value = np.full((2, len(targets)), NO_EVIDENCE)
        is_clear = np.zeros(len(targets), bool)
        if self.floods:
            found = self.floods.bursts(timelines)
            surprise = self.floods.surprises(found)[targets].max(axis=1)
            is_clear = (found.excess[targets].max(axis=1) >= CLEAR_EXCESS) | (surprise >= CLEAR_SURPRISE)
            flood = np.where(surprise > 0, log_ratio(surprise) + np.minimum(surprise, TAPER) - FLOOD_GATE, NO_EVIDENCE)
        if self.values:
            surprise = np.max([self.value_surprises(timelines, column)[0] for column in range(len(self.values))], 0)
            value = np.where(surprise > 0, log_ratio(surprise), NO_EVIDENCE) - np.log(len(self.values))
            value = np.where(surprise > 0, value + _in_spell(value, timelines.owners), NO_EVIDENCE)[targets]
        return Judged(flood, value, is_clear)

    def value_surprises(self, timelines: Timelines, column: int) -> tuple[np.ndarray, np.ndarray]:
        """For every event; 0 where the value is missing. Also [(low, high), events]: the usual range."""
        model = self.values[column]
        is_there = model.has_size(timelines.ids, timelines.values[:, column])
        t = timelines if is_there.all() else timelines.where(is_there)
        residuals, expected = model.residuals(t, t.values[:, column], t.is_known)
        *others, own = (robust.surprise(each, tails) for each, tails in zip(residuals, model.tails))
        surprise, ranges = np.zeros(len(is_there)), np.zeros((2, len(is_there)))
        surprise[is_there] = np.clip(np.max(others, axis=0), own, MOST_CORROBORATION * own)
        ranges[:, is_there] = model.usual_range(t.ids, expected)
        return surprise, ranges

    def levels(self, timelines: Timelines) -> np.ndarray:
        """For each user: the log ratio for values that are a little off throughout."""
        found = np.full(len(timelines), NO_EVIDENCE)
        for column, model in enumerate(self.values):
            t = timelines.where(model.has_size(timelines.ids, timelines.values[:, column]))
            found = np.maximum(found, log_ratio(model.user_surprise(t, t.values[:, column])) - np.log(len(self.values)))
        return found

    def save(self) -> dict[str, np.ndarray]:
        parts = {"floods": self.floods} | {f"values{column}": model for column, model in enumerate(self.values)}
        return {f"{name}.{key}": array for name, part in parts.items() if part for key, array in vars(part).items()}

    @classmethod
    def load(cls, arrays: dict[str, np.ndarray]) -> Magnitudes:
        def part(kind: type, name: str) -> dict[str, np.ndarray]:
            return {
                each.name: arrays[key] for each in dataclasses.fields(kind) if (key := f"{name}.{each.name}") in arrays
            }

        floods, n_columns = part(FloodModel, "floods"), sum(key.endswith(".crowd") for key in arrays)
        values = [ValueModel(**part(ValueModel, f"values{column}")) for column in range(n_columns)]
        return cls(FloodModel(**floods) if floods else None, values)
