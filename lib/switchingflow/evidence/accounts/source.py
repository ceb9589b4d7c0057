"""Whole accounts as a source of evidence: the distance from an account's traits to those of the nearest others."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from switchingflow.data.sequences import Timelines
from switchingflow.evidence.accounts.traits import traits_of, value_traits, words_for
from switchingflow.evidence.source import NO_EVIDENCE, Judgement, Source, Texts
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.stats.survival import SurvivalFunction
from switchingflow.storing import stored

FEWEST_ACCOUNTS = 50  # fewer do not show what accounts are like
MOST_ACCOUNTS = 2000  # each new one is compared with these
N_COMMON = 4  # actions whose shares are traits
MOST_IDS = 100_000  # actions whose popularity is kept
NEIGHBOURS_SHARE = 0.01  # of the accounts, so that a few odd ones do not vouch for each other
FEWEST_NEIGHBOURS = 5
# A finished case's broken step and make-up are judged already, so only one that is rarer than this surprise adds much.
EVEN_IN_CASES = 5.0
USUAL = (0.1, 0.9)  # the quantiles between which "most" accounts lie
SHORTEST = 0.05  # a user with under half of this quantile of the lengths may just have begun


@stored("ids log_shares common timed units n_neighbours shortest usual scales keys points rarity")
@dataclass(frozen=True)
class Accounts(Source):
    label = "the account as a whole"

    ids: np.ndarray  # see traits_of
    log_shares: np.ndarray
    common: np.ndarray
    timed: bool
    units: np.ndarray  # of the value columns
    n_neighbours: int
    shortest: int  # that is judged
    usual: np.ndarray  # [(low, median, high), traits]
    scales: np.ndarray
    keys: np.ndarray  # of the earlier accounts
    points: np.ndarray  # [keys, traits], scaled
    rarity: SurvivalFunction  # of their distances from their neighbours

    @classmethod
    def fit(cls, log: TrainingLog) -> Self | None:
        share = min(MOST_ACCOUNTS / log.survey.n_users, log.survey.rate())
        keys, accounts = np.unique((sample := log.users(share)).keys[sample.lengths > 0], return_index=True)
        if len(keys) < FEWEST_ACCOUNTS:
            return None
        whole, vocabulary = sample.select(np.flatnonzero(sample.lengths)[accounts]), log.vocabulary
        kept, sizes = vocabulary.by_popularity[:MOST_IDS], np.abs(whole.values).T
        units = np.array([np.quantile(own, 0.05) if len(own := each[each > 0]) else 1.0 for each in sizes])
        shares = np.log(np.append(vocabulary.gamma[kept], 1 / vocabulary.counts.sum()))
        ids, timed = vocabulary.ids[kept], bool(log.survey.shape.pause)
        n_neighbours = max(round(NEIGHBOURS_SHARE * len(keys)), FEWEST_NEIGHBOURS)
        shortest = 1 if log.settings.complete else int(np.quantile(whole.lengths, SHORTEST) / 2)

        traits = np.hstack([traits_of(whole, ids, shares, ids[:N_COMMON], timed), value_traits(whole, units)])
        traits[:, np.isnan(traits).all(axis=0)] = 0
        usual, spreads = np.nanquantile(traits, [USUAL[0], 0.5, USUAL[1]], axis=0), np.nanstd(traits, axis=0)
        scales = np.where(spreads > 1e-9, spreads, np.inf)
        points = np.nan_to_num((traits - usual[1]) / scales)
        parts = ids, shares, ids[:N_COMMON], timed, units, n_neighbours, shortest, usual, scales, keys, points
        source = cls(
            *parts, SurvivalFunction.of(np.zeros(1)), even=EVEN_IN_CASES if log.settings.complete else cls.even
        )
        return dataclasses.replace(source, rarity=SurvivalFunction.of(source._nearest(points, keys)[0]))

    def _traits(self, accounts: Timelines) -> np.ndarray:
        own = traits_of(accounts, self.ids, self.log_shares, self.common, self.timed)
        return np.hstack([own, value_traits(accounts, self.units)])

    def _scaled(self, traits: np.ndarray) -> np.ndarray:
        return np.nan_to_num((traits - self.usual[1]) / self.scales)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def _nearest(self, points: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean distance to the nearest other accounts, and their centre."""
        distinct, places = np.unique(points, axis=0, return_inverse=True)
        distances, found = (each[places.ravel()] for each in self._tree.query(distinct, self.n_neighbours + 1))
        is_other = self.keys[found] != keys[:, None]
        weights = (is_other & (np.cumsum(is_other, axis=1) <= self.n_neighbours)) / self.n_neighbours
        return (distances * weights).sum(axis=1), (self.points[found] * weights[..., None]).sum(axis=1)

    def judge(self, timelines: Timelines) -> Judgement:
        """No one event is to blame."""
        return Judgement(np.full(len(timelines.targets), NO_EVIDENCE))

    def reasons(self, timelines: Timelines, events: np.ndarray, texts: Texts) -> list[str]:
        by_user = self.user_reasons(timelines, texts)
        return [by_user[owner] for owner in timelines.owners[events]]

    def judge_users(self, timelines: Timelines) -> np.ndarray:
        """Only those who are judged whole. A user with a history is compared with that, and would stay odd for ever."""
        found, chosen = (
            np.full(len(timelines), NO_EVIDENCE),
            np.flatnonzero(timelines.is_whole & (timelines.lengths >= self.shortest)),
        )
        if len(chosen):
            accounts = timelines.select(chosen)
            distances = self._nearest(self._scaled(self._traits(accounts)), accounts.keys)[0]
            found[chosen] = self.log_ratio(self.rarity.surprise(distances))
        return found

    def user_reasons(self, timelines: Timelines, texts: Texts) -> list[str]:
        """By the trait that lies furthest outside the usual range, or else furthest from the nearest accounts'."""
        traits, words = self._traits(timelines), words_for(self.common, self.timed, self.units, texts)
        points, (low, _, high) = self._scaled(traits), self.usual
        outside = np.nan_to_num(np.maximum(low - traits, traits - high) / self.scales, nan=-np.inf)
        centres, found = self._nearest(points, timelines.keys)[1], []
        for own, beyond, apart in zip(traits, outside, (points - centres) * ~np.isnan(traits)):
            if beyond[at := int(beyond.argmax())] > 0:
                ends = dict.fromkeys(words[at].shown(each[at]) for each in (low, high)[:: words[at].direction])
                others = f"most have {' to '.join(ends)}"
            else:
                at = int(np.abs(apart).argmax())
                others = (
                    f"the nearest others have {words[at].shown(own[at] - np.nan_to_num(apart[at] * self.scales[at]))}"
                )
            found.append(f"{words[at].sentence.format(words[at].shown(own[at]))}; {others}")
        return found

    @property
    def needs_times(self) -> bool:
        return self.timed
