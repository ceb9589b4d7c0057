"""Values as a source of evidence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from switchingflow.data.sequences import Timelines
from switchingflow.evidence.source import NO_EVIDENCE, Judgement, Source, Texts
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.evidence.values import robust
from switchingflow.evidence.values.model import ValueModel
from switchingflow.evidence.words import number
from switchingflow.storing import stored


@stored("columns most_corroboration spell_reach spell_odds rare_outliers spell_from")
@dataclass(frozen=True)
class Values(Source):
    kind, label, looks_ahead = "value", "the value", True

    columns: list[ValueModel]
    # How far a value's rarity for its action, or overall, can raise its rarity for the user. A habit is no outlier.
    most_corroboration: float = 2.0
    # Odd values come in spells, as with a stolen card or a broken sensor. Within this many events of one,
    spell_reach: int = 5
    spell_odds: float = 20.0  # another is about this many times likelier than elsewhere.
    rare_outliers: float = 7.0  # the log ratio at which a neighbour is as likely an outlier as not, at one in 1,000
    # Only a ratio above this is raised, and by no more than it is above, or an outlier's neighbours would be flagged.
    spell_from: float = 6.0

    @classmethod
    def fit(cls, log: TrainingLog) -> Self | None:
        columns = [ValueModel.learn(log.sample, column) for column in range(log.survey.shape.n_values)]
        return cls(columns) if columns else None

    def judge(self, timelines: Timelines) -> Judgement:
        surprise = np.max([self._surprises(timelines, column)[0] for column in range(len(self.columns))], axis=0)
        ratio = self.log_ratio(surprise) - np.log(len(self.columns))
        raised = np.minimum(self._in_spell(ratio, timelines.owners), np.maximum(ratio - self.spell_from, 0))
        ratio = np.where(surprise > 0, ratio + raised, NO_EVIDENCE)
        return Judgement(ratio[timelines.targets])

    def _surprises(self, timelines: Timelines, column: int) -> tuple[np.ndarray, np.ndarray]:
        """For every event; 0 where the value is missing. Also [(low, high), events]: the usual range."""
        model = self.columns[column]
        is_there = model.has_size(timelines.ids, timelines.values[:, column])
        t = timelines if is_there.all() else timelines.where(is_there)
        residuals, expected = model.residuals(t, t.values[:, column], t.is_known)
        *others, own = (robust.surprise(each, tails, model.tail_share) for each, tails in zip(residuals, model.tails))
        surprise, ranges = np.zeros(len(is_there)), np.zeros((2, len(is_there)))
        surprise[is_there] = np.clip(np.max(others, axis=0), own, self.most_corroboration * own)
        ranges[:, is_there] = model.usual_range(t.ids, expected)
        return surprise, ranges

    def _in_spell(self, log_ratios: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """The log of how much likelier an outlier is beside these neighbours."""
        highest = np.full(len(owners), NO_EVIDENCE)
        for shift in range(1, min(self.spell_reach + 1, len(owners))):
            early, late = slice(-shift), slice(shift, None)
            for own, other in ((early, late), (late, early)):
                np.maximum(highest[own], log_ratios[other], out=highest[own], where=owners[early] == owners[late])
        return np.log1p(self.spell_odds / (1 + np.exp(np.minimum(self.rare_outliers - highest, 50))))

    def reasons(self, timelines: Timelines, events: np.ndarray, texts: Texts) -> list[str]:
        surprises, ranges = zip(*(self._surprises(timelines, column) for column in range(len(self.columns))))
        names, found = self._names(texts), []
        for event, column in zip(events.tolist(), np.array(surprises)[:, events].argmax(axis=0).tolist()):
            value, (low, high) = timelines.values[event, column], ranges[column][:, event]
            usual = " to ".join(dict.fromkeys(number(end, 3) for end in (low, high)))
            side = "high" if value > high else "low"
            found.append(f"{names[column]} {number(value, 12)} is {side} for this user and action; usually {usual}")
        return found

    def _names(self, texts: Texts) -> list[str]:
        return list(texts.values) or ["the value"] * len(self.columns)

    def _user_surprises(self, timelines: Timelines) -> np.ndarray:
        """[columns, users]."""
        found = []
        for column, model in enumerate(self.columns):
            t = timelines.where(model.has_size(timelines.ids, timelines.values[:, column]))
            found.append(model.user_surprise(t, t.values[:, column]))
        return np.array(found)

    def judge_users(self, timelines: Timelines) -> np.ndarray:
        """For values that are a little off throughout."""
        surprise = np.maximum(self._user_surprises(timelines).max(axis=0), np.finfo(float).tiny)
        return self.log_ratio(surprise) - np.log(len(self.columns))

    def user_reasons(self, timelines: Timelines, texts: Texts) -> list[str]:
        names = self._names(texts)
        columns = self._user_surprises(timelines).argmax(axis=0).tolist()
        return [f"{names[column]} has an unusual level or spread throughout" for column in columns]
