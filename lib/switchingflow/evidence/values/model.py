"""Numbers, judged for the action, for the user and overall. No unit, scale or shape is assumed.

A value is brought to a scale on which it is about symmetric. Its residual for the action is then set against the
user's other residuals. Actions and users with few events borrow from the rest, as far as they are alike.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines
from switchingflow.evidence.values import robust
from switchingflow.storing import stored

POWERS = (1.0, 0.5, 0.0)  # the value as it is, its root, or like its logarithm
EVENTS_FOR_SCALE = 30_000  # enough to choose among those
LEAST_GAIN = 0.02  # in the log of the usual range; levels that are pure noise gain about this in their own sample
# Sampling variances from one normal value: of the median, in variances, and of the log of a half-width.
MEDIAN_VARIANCE, LOG_WIDTH_VARIANCE = np.pi / 2, 2.5
MOST_SHRINKAGE = 3.0  # standard errors
FEWEST_OF_ACTION = 5  # with fewer values an action is judged as any
FEWEST_OFF_CENTRE = 0.01  # where most values are equal, this share must differ for that to be usual
LEAST_DEVIATION = 1e-3  # of a constant, as a share of it
APART = 4.0  # deviations from the overall median at which an action has a level of its own
# Where an action's share of zeros lies between these, a zero means "none". It would blur the sizes of the rest.
MIXED_ZEROS = (0.1, 0.95)
FEWEST_PEERS = 5  # users who must have a level before a new one may
OVERALL, ACTION, USER = range(3)


class Habits(NamedTuple):
    """Of each user's residuals for the actions."""

    events: np.ndarray
    total: np.ndarray
    squares: np.ndarray

    def mean(self) -> np.ndarray:
        return self.total / np.maximum(self.events, 1)

    def log_spread(self, least: float) -> np.ndarray:
        variance = (self.squares - self.total * self.mean()) / np.maximum(self.events - 1, 1)
        return np.log(np.maximum(variance, least**2)) / 2

    def freedom(self) -> np.ndarray:
        return np.maximum(self.events - 1, 0)


def _clipped(owners: np.ndarray, residuals: np.ndarray, n_users: int, clip: float) -> np.ndarray:
    [medians] = robust.quantiles(owners, residuals, n_users, [0.5])
    [deviations] = robust.quantiles(owners, np.abs(residuals - medians[owners]), n_users, [0.5])
    reach = clip * np.where(deviations > 0, robust.MAD_TO_SD * deviations, 1)[owners]
    return np.clip(residuals, medians[owners] - reach, medians[owners] + reach)


def _habits(owners: np.ndarray, residuals: np.ndarray, n_users: int) -> Habits:
    return Habits(*(np.bincount(owners, each, n_users) for each in (None, residuals, residuals**2)))


def _half_widths(groups: np.ndarray, values: np.ndarray, n_groups: int, least: float) -> np.ndarray:
    """[groups, (median, a usual deviation below, one above)]."""
    low, median, high = robust.quantiles(groups, values, n_groups, [0.16, 0.5, 0.84])
    sizes, found = np.bincount(groups, minlength=n_groups), [median]
    for sign, width in ((-1, median - low), (1, high - median)):
        beyond = sign * (values - median[groups])
        [typical] = robust.quantiles(groups[beyond > 0], beyond[beyond > 0], n_groups, [0.5])
        is_usual = np.bincount(groups, beyond > 0, n_groups) >= np.maximum(FEWEST_OFF_CENTRE * sizes, 2)
        found.append(np.where(width > 0, width, np.where(is_usual, typical, 0)))
    either = np.maximum(np.maximum(*found[1:]), np.where(median != 0, LEAST_DEVIATION * np.abs(median), least))
    return np.column_stack([median, *(np.where(width > 0, width, either) for width in found[1:])])


def _places(
    actions: np.ndarray, points: np.ndarray, n_actions: int, overall: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which actions have enough values, and their half-widths, shrunk to each other by empirical Bayes."""
    sizes = np.bincount(actions, minlength=n_actions)
    has_enough = sizes >= FEWEST_OF_ACTION
    own = _half_widths(actions, points, n_actions, LEAST_DEVIATION * overall[1:].mean())[has_enough]

    def shrunk(estimates: np.ndarray, variances: np.ndarray) -> np.ndarray:
        noise = variances / sizes[has_enough]
        centre, variance = robust.prior_of(estimates, noise)
        # Most actions may be alike and a few quite different, so none moves by more than its own noise allows.
        reach = MOST_SHRINKAGE * np.sqrt(noise)
        return estimates + np.clip((centre - estimates) * noise / (noise + variance), -reach, reach)

    widths = np.exp([shrunk(np.log(side), np.array(LOG_WIDTH_VARIANCE)) for side in own[:, 1:].T])
    return has_enough, np.column_stack([shrunk(own[:, 0], MEDIAN_VARIANCE * widths.prod(axis=0)), *widths])


def _levels(habits: Habits, centre: float, variance: float) -> np.ndarray:
    """As far as the crowd's spread reaches, or as several users go."""
    means = np.sort(habits.mean()[habits.events > 0])
    if len(means) < 2 * FEWEST_PEERS:
        return np.array([-np.inf, np.inf])
    reach = APART * np.sqrt(variance)
    return np.array([min(centre - reach, means[FEWEST_PEERS - 1]), max(centre + reach, means[-FEWEST_PEERS])])


def _standardised(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    gaps = values - places[..., 0]
    return gaps / np.where(gaps < 0, places[..., 1], places[..., 2])


@stored("scale ids places crowd tails with_zeros clip most_prior_events least_own_spread tail_share levels")
@dataclass(frozen=True)
class ValueModel:
    """Of one column."""

    scale: np.ndarray  # the power, the size below which the logarithm is a straight line, and the extreme values
    ids: np.ndarray  # of the actions that have enough values
    places: np.ndarray  # [ids and then any action, (centre, deviation below, deviation above)]
    crowd: np.ndarray  # [(users' mean residual, the log of their spread), (centre, variance)]
    tails: np.ndarray  # by OVERALL, ACTION and USER
    with_zeros: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, np.int64))  # see MIXED_ZEROS
    clip: float = 4.0  # deviations from a user's median, beyond which a value does not move their habit further
    # A user's own events soon outweigh the crowd, so that a big spender is not flagged for ever.
    most_prior_events: float = 4.0
    least_own_spread: float = 0.05  # of the usual one
    tail_share: float = robust.TAIL_SHARES[-1]
    # The lowest and highest mean residual that is taken for a habit, where only the judged events speak for it.
    levels: np.ndarray = dataclasses.field(default_factory=lambda: np.array([-np.inf, np.inf]))

    @classmethod
    def learn(cls, sample: Timelines, column: int) -> ValueModel:
        """On the scale on which the residuals' two tails are most alike."""
        sample = sample.where(np.isfinite(sample.values[:, column]))
        sample = sample.replace(values=sample.values[:, [column]])
        zeros = pd.Series(is_zero := sample.values[:, 0] == 0).groupby(sample.ids).mean()
        with_zeros = zeros.index[zeros.between(*MIXED_ZEROS)].to_numpy()
        sample = sample.where(~(is_zero & np.isin(sample.ids, with_zeros)))
        sizes = np.abs(sample.values)
        unit = float(np.quantile(sizes[sizes > 0], 0.05)) if sizes.any() else 1.0
        bounds = (sample.values.min(), sample.values.max()) if sample.n_events else (-np.inf, np.inf)
        some = sample.select(np.arange(0, len(sample), sample.n_events // EVENTS_FOR_SCALE + 1))
        fits = (cls._on_scale(np.array([power, unit, *bounds]), some) for power in POWERS)
        best = min(fits, key=lambda fit: round(fit._skew(some), 2))
        return dataclasses.replace(cls._on_scale(best.scale, sample), with_zeros=with_zeros)

    def has_size(self, ids: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The values that are judged."""
        return np.isfinite(values) & ~((values == 0) & np.isin(ids, self.with_zeros))

    @classmethod
    def _on_scale(cls, scale: np.ndarray, sample: Timelines) -> ValueModel:
        model, values = (
            cls(scale, np.empty(0, np.int64), np.empty((0, 3)), np.zeros((2, 2)), np.empty(0)),
            sample.values[:, 0],
        )
        points, owners, (ids, actions) = model.scaled(values), sample.owners, np.unique(sample.ids, return_inverse=True)
        [overall] = _half_widths(np.zeros_like(actions), points, 1, LEAST_DEVIATION)
        has_enough, places = _places(actions, points, len(ids), overall)
        candidates = []
        for kept in (np.zeros_like(has_enough), has_enough):
            model = dataclasses.replace(model, ids=ids[kept], places=np.vstack([places[kept[has_enough]], overall]))
            own = model.places_of(sample.ids)
            habits = _habits(owners, _clipped(owners, _standardised(points, own), len(sample), model.clip), len(sample))
            several, some = habits.events > 2, habits.events > 0
            spreads = robust.prior_of(
                habits.log_spread(model.least_own_spread)[several], 0.5 / habits.freedom()[several]
            )
            means = robust.prior_of(habits.mean()[some], np.exp(2 * spreads[0]) / habits.events[some])
            model = dataclasses.replace(model, crowd=np.array([means, spreads]), levels=_levels(habits, *means))
            residuals, (_, deviations) = model.residuals(sample, values, np.ones(len(values), bool))
            tails = np.array([robust.tails_of(each) for each in residuals])
            candidates.append((np.log(deviations * own[:, 1:].mean(axis=1)), dataclasses.replace(model, tails=tails)))
        (by_any, plain), (by_own, by_action) = candidates
        # An action's level is measured with noise, and is partly that of the users who take it. It is used only if
        # that narrows the usual ranges, or some action lies far from the rest.
        is_apart = np.abs(_standardised(places[:, 0], overall)) > APART
        return by_action if is_apart.any() or (by_any - by_own).sum() > LEAST_GAIN * len(values) else plain

    def _skew(self, sample: Timelines) -> float:
        """Of the residuals for the user, without the unequal deviations below and above, which would hide it."""
        even = np.column_stack([self.places[:, 0], *[self.places[:, 1:].mean(axis=1)] * 2])
        known = np.ones(sample.n_events, bool)
        residuals = dataclasses.replace(self, places=even).residuals(sample, sample.values[:, 0], known)[0][USER]
        low, median, high = np.quantile(residuals, [0.04, 0.5, 0.96]) if len(residuals) else np.zeros(3)
        return abs(high + low - 2 * median) / max(high - low, 1e-9)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        power, unit = self.scale[:2]
        ratios = np.clip(values / unit, -1e100, 1e100)  # their squares must stay finite
        return np.sign(ratios) * np.abs(ratios) ** power if power else np.arcsinh(ratios)

    def unscaled(self, points: np.ndarray) -> np.ndarray:
        power, unit = self.scale[:2]
        return unit * (np.sign(points) * np.abs(points) ** (1 / power) if power else np.sinh(points))

    def places_of(self, ids: np.ndarray) -> np.ndarray:
        return self.places[pd.Index(self.ids).get_indexer(ids)]

    def by_action(self, ids: np.ndarray, values: np.ndarray) -> np.ndarray:
        return _standardised(self.scaled(values), self.places_of(ids))

    def _expected(self, habits: Habits) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each user's mean residual and the log of their spread, and how uncertain each is, as variances."""
        (mean, between), (log_spread, between_spreads) = self.crowd
        usual = np.exp(log_spread)
        prior_events = min(usual**2 / max(between, 1e-12), self.most_prior_events)
        prior_freedom = min(0.5 / max(between_spreads, 1e-12), 2 * self.most_prior_events)
        doubt = prior_events / (habits.events + prior_events)
        spread_doubt = prior_freedom / (habits.freedom() + prior_freedom)
        own_spread = habits.log_spread(self.least_own_spread * usual)
        own_spread += spread_doubt * (log_spread - own_spread)
        variance = np.where(habits.events > 0, np.exp(2 * own_spread) / (habits.events + prior_events), between)
        spread_variance = np.where(habits.freedom() > 0, 0.5 / (habits.freedom() + prior_freedom), between_spreads)
        return habits.mean() + doubt * (mean - habits.mean()), own_spread, variance, spread_variance

    def residuals(self, t: Timelines, values: np.ndarray, is_known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[(OVERALL, ACTION, USER), events], and the mean and deviation of the residual for the action that the
        user's other events under the mask lead one to expect. No value may be missing.
        """
        points, owners = self.scaled(values), t.owners
        by_action, counted = _standardised(points, self.places_of(t.ids)), np.zeros(len(values))
        counted[is_known] = _clipped(owners[is_known], by_action[is_known], len(t), self.clip)
        habits = _habits(owners[is_known], counted[is_known], len(t))
        others = Habits(*(each[owners] - own for each, own in zip(habits, (is_known, counted, counted**2))))
        mean, log_spread, variance, _ = self._expected(others)
        # Sixty huge amounts must not excuse each other, by their level or by their spread.
        is_beyond = t.is_whole[owners] & ((mean < self.levels[0]) | (mean > self.levels[1]))
        mean = np.where(is_beyond, np.clip(mean, *self.levels), mean)
        log_spread, variance = np.where(is_beyond, self.crowd[1, 0], log_spread), variance * ~is_beyond
        deviation = np.sqrt(np.exp(2 * log_spread) + variance)
        found = [_standardised(points, self.places[-1]), by_action, (by_action - mean) / deviation]
        return np.array(found), np.array([mean, deviation])

    def usual_range(self, ids: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """[(low, high), events]: where all but the tails' share of values lie."""
        ends = (self.tails[USER, :, 0] * [-1, 1])[:, None]
        ends = expected[0] + ends * expected[1]
        centre, below, above = self.places_of(ids).T
        return np.clip(self.unscaled(centre + ends * np.where(ends < 0, below, above)), *self.scale[2:])

    def user_surprise(self, t: Timelines, values: np.ndarray) -> np.ndarray:
        """For each user: how far the level and the spread of their targets lie from those of their stored events,
        or of other users. It is half a chi-square of two degrees of freedom, which is -log of its tail.
        """
        by_action, owners = self.by_action(t.ids, values), t.owners
        stored, now = (
            _habits(owners[mask], _clipped(owners[mask], by_action[mask], len(t), self.clip), len(t))
            for mask in ((t.history_index != NOT_IN_HISTORY) & ~t.is_target, t.is_target)
        )
        mean, log_spread, variance, spread_variance = self._expected(stored)
        level = (now.mean() - mean) ** 2 / (variance + np.exp(2 * log_spread) / np.maximum(now.events, 1))
        wider = now.log_spread(self.least_own_spread * np.exp(self.crowd[1, 0])) - log_spread
        spread = wider**2 / (spread_variance + 0.5 / np.maximum(now.freedom(), 1))
        # A few events are judged by themselves, and their spread says little.
        return (level * (now.events > 1) + spread * (now.events > 2 * self.most_prior_events)) / 2
