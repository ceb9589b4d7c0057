"""A few numbers that describe each account as a whole."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from switchingflow.data.sequences import Timelines
from switchingflow.evidence.source import Texts
from switchingflow.evidence.words import LONGEST_NAME, duration, number


class Trait(NamedTuple):
    """How a reason says one number."""

    sentence: str  # with {} for it
    shown: Callable[[float], str]
    direction: int = 1  # -1 where what is shown falls as the trait rises


def _sums(t: Timelines, values: np.ndarray) -> np.ndarray:
    return np.bincount(t.owners, values, len(t))


def _moments(t: Timelines, values: np.ndarray) -> list[np.ndarray]:
    """Each account's mean and deviation, without the missing values. NaN where there are too few."""
    is_there = np.isfinite(values)
    n = _sums(t, is_there)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = _sums(t, np.where(is_there, values, 0)) / n
        squares = _sums(t, np.where(is_there, values - means[t.owners], 0) ** 2)
        return [means, np.sqrt(squares / np.where(n > 1, n - 1, np.nan))]


def _entropy(t: Timelines, codes: np.ndarray) -> np.ndarray:
    cells = pd.factorize(t.owners << 32 | pd.factorize(codes)[0])[0]
    return np.maximum(np.log(t.lengths) - _sums(t, np.log(np.bincount(cells)[cells])) / t.lengths, 0)


def _log_odds(counts: np.ndarray, n: np.ndarray) -> np.ndarray:
    """On this scale, never doing something is far from doing it now and then."""
    return np.log((counts + 0.5) / (n - counts + 0.5))


def traits_of(t: Timelines, ids: np.ndarray, log_shares: np.ndarray, common: np.ndarray, timed: bool) -> np.ndarray:
    """[accounts, traits], for accounts that are not empty.

    `log_shares` has the popularity of each of the `ids`, and then of any other action. `common` lists a few ids.
    """
    actions = pd.factorize(t.ids)[0]
    before = np.where(t.positions > 0, np.roll(actions, 1), -1)
    variety, least = _entropy(t, actions), 1 / t.lengths
    columns = [
        np.log(t.lengths),
        np.log(variety + least),
        np.log(np.maximum(_entropy(t, before << 32 | actions) - _entropy(t, before), 0) + least),
        _log_odds(_sums(t, before == actions), t.lengths - 1),
        _sums(t, log_shares[pd.Index(ids).get_indexer(t.ids)]) / t.lengths,
        *(_log_odds(_sums(t, t.ids == each), t.lengths) for each in common),
    ]
    if timed:
        columns += _moments(t, np.log1p(np.where(t.gaps >= 0, t.gaps, np.nan).astype(np.float64)))
    return np.column_stack(columns)


def value_traits(t: Timelines, units: np.ndarray) -> np.ndarray:
    """[accounts, each value column's level and spread], on a scale that is logarithmic from its unit on."""
    columns = [each for values in np.arcsinh(t.values / units).T for each in _moments(t, values)]
    return np.column_stack([np.zeros((len(t), 0)), *columns])


def words_for(common: np.ndarray, timed: bool, units: np.ndarray, texts: Texts) -> list[Trait]:
    """One for each column of `traits_of` and `value_traits`."""

    def share(log_odds: float) -> str:
        return f"{1 / (1 + np.exp(-log_odds)):.0%}"

    def choices(log_entropy: float) -> str:
        return number(np.exp(np.exp(log_entropy)), 2)

    def quoted(text: str) -> str:
        return text[:LONGEST_NAME].replace("{", "{{").replace("}", "}}")

    found = [
        Trait("{} events", lambda value: number(np.exp(value), 2)),
        Trait("about {} different actions", choices),
        Trait("about {} choices of the next action", choices),
        Trait("{} repeats of the action before", share),
        Trait("actions that are each about one event in {} of the log", lambda value: number(np.exp(-value), 2), -1),
        *(Trait(f"{{}} '{quoted(texts.action(int(each)) or 'of a common action')}'", share) for each in common),
    ]
    if timed:
        found.append(Trait("about {} between events", lambda value: duration(np.expm1(value))))
        found.append(Trait("gaps that vary by a factor of {}", lambda value: number(np.exp(value), 2)))
    for name, unit in zip(texts.values or ["the value"] * len(units), units):
        found.append(Trait(f"{quoted(name)} around {{}}", lambda value, unit=unit: number(unit * np.sinh(value), 3)))  # type: ignore[misc]
        found.append(Trait(f"{quoted(name)} that varies by a factor of {{}}", lambda value: number(np.exp(value), 2)))
    return found
