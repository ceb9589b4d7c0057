"""Plants each kind of outlier among the targets of timelines, to train the classifier and to evaluate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from switchingflow import kinds
from switchingflow.data.histories import SECOND
from switchingflow.data.sequences import NO_GAP, NO_STATE, NOT_IN_HISTORY, Timelines, ranges
from switchingflow.data.shape import Shape

UNSURE = -1  # touched by an edit, but not the event to blame
RARE_SHARE = 0.001  # of the events: a planted action that is rarer counts as novel, not as a swap
USUAL_STRETCH = 10  # events that stand for a session where there are no times
LONG_SESSION = 50  # events; longer sessions are cut up, so that a few do not take all that is planted
SMALLEST_FLOOD, LARGEST_FLOOD = 30, 300
ANY_HOUR = 0.3  # the share of an impostor's sessions that come at any hour of the day
SPACING = 8  # between edits that move events, so that they do not overlap


@dataclass(frozen=True)
class Planted(Timelines):
    kinds: np.ndarray  # int8: REAL, UNSURE or the number of a kind
    rows: np.ndarray  # the event that each is, or was copied from

    @classmethod
    def untouched(cls, timelines: Timelines) -> Planted:
        """A copy, which a planter changes in place."""
        columns = {name: values.copy() for name, values in vars(timelines).items()}
        return cls(**columns, kinds=np.zeros(timelines.n_events, np.int8), rows=np.arange(timelines.n_events))


class Planter:
    """Each method plants one kind, in about `rate` of the targets. The result is still to be encoded."""

    def __init__(
        self, timelines: Timelines, random: np.random.Generator, shape: Shape, donors: Timelines | None = None
    ) -> None:
        self.log, self.random, self.shape = Planted.untouched(timelines), random, shape
        self.donors = timelines if donors is None else donors

    def method_for(self, kind: str) -> Callable[[float], None]:
        return getattr(self, kind)

    def swap(self, rate: float, pool: np.ndarray | None = None) -> None:
        """`pool` lists the donors' events to draw from."""
        events = self._drawn(rate)
        sources = self._from(pool, len(events))
        differs = self.donors.ids[sources] != self.log.ids[events]
        self._copy(events[differs], sources[differs], kinds.SWAP)

    def insert(self, rate: float, pool: np.ndarray | None = None) -> None:
        events = self._drawn(rate)
        sources = self._from(pool, len(events))
        differs = self.donors.ids[sources] != self.log.ids[events]
        self._copy(self._make_room(events[differs]), sources[differs], kinds.INSERT)

    def uniform(self, rate: float) -> None:
        """Swaps with every action equally likely. A rare one is novel."""
        _, firsts, counts = np.unique(self.donors.ids, return_index=True, return_counts=True)
        events = self._drawn(rate)
        drawn = self.random.integers(len(firsts), size=len(events))
        differs = self.donors.ids[firsts[drawn]] != self.log.ids[events]
        is_rare = counts[drawn] < RARE_SHARE * counts.sum()
        self._copy(events[differs], firsts[drawn][differs], np.where(is_rare, kinds.NOVEL, kinds.SWAP)[differs])

    def novel(self, rate: float) -> None:
        """A rare action or one that the log has never had, in an event's place or beside it."""
        _, groups, counts = np.unique(self.donors.ids, return_inverse=True, return_counts=True)
        rare = np.flatnonzero(counts[groups] < RARE_SHARE * counts.sum())
        for is_added in (False, True):
            events = self._make_room(self._drawn(rate / 2)) if is_added else self._drawn(rate / 2)
            events -= is_added * self.random.integers(2, size=len(events))  # the first copy is as good as the second
            is_new = self.random.random(len(events)) < (0.5 if len(rare) else 1)
            self._copy(events[~is_new], self._from(rare, (~is_new).sum()), kinds.NOVEL)
            self._mark(events[is_new], kinds.NOVEL)
            self.log.ids[events[is_new]] = self._new_ids(is_new.sum())

    def detour(self, rate: float) -> None:
        """Something that does follow this action elsewhere; then the sequence goes on as if it had not."""
        log, donors = self.log, self.donors
        steps = np.flatnonzero(donors.is_target & (donors.positions > 0))
        steps = steps[donors.ids[steps] != donors.ids[steps - 1]]
        steps = steps[np.argsort(donors.ids[steps - 1], kind="stable")]
        events = self._drawn(2 * rate, after=1)  # about half find no other way on
        low, high = (np.searchsorted(donors.ids[steps - 1], log.ids[events], side) for side in ("left", "right"))
        events, sources = events[low < high], steps[self.random.integers(low[low < high], high[low < high])]
        wrong = donors.ids[sources] != log.ids[events + 1]
        self._copy(self._make_room(events[wrong]), sources[wrong], kinds.DETOUR)

    def skip(self, rate: float) -> None:
        """One or two steps are missing; the event after them is to blame."""
        log, events = self.log, self._spaced(self._drawn(rate, before=1, after=1))
        lengths = np.minimum(self.random.choice([1, 1, 2], len(events)), log.remaining[events])
        shows = (log.ids[events] != log.ids[events + lengths]) & (log.ids[events - 1] != log.ids[events + lengths - 1])
        events, lengths = events[shows], lengths[shows]
        self._mark(events + lengths, kinds.SKIP)
        self._delete(ranges(events, lengths))

    def order(self, rate: float) -> None:
        """Two neighbouring blocks change places; the shorter one has come early or late."""
        log, events = self.log, self._spaced(self._drawn(rate, after=1))
        moved, passed = self.random.choice([1, 1, 2], len(events)), self.random.integers(1, 6, len(events))
        room = log.remaining[events] + 1
        moved = np.minimum(np.minimum(moved, passed), room // 2)
        passed = np.minimum(passed, room - moved)
        first = np.where(self.random.random(len(events)) < 0.5, moved, passed)
        shows = log.ids[events] != log.ids[events + first]
        events, first, second = events[shows], first[shows], (moved + passed - first)[shows]
        self._mark(ranges(events, np.minimum(first + second + 1, room[shows])), UNSURE)
        self._mark(ranges(events, first * (first <= second)), kinds.ORDER)
        self._mark(ranges(events + first, second * (second <= first)), kinds.ORDER)
        sources = np.arange(log.n_events)
        sources[ranges(events, second)] = ranges(events + first, second)
        sources[ranges(events + second, first)] = ranges(events, first)
        self.log = log.gather(sources, log.lengths, log.keys).replace(gaps=log.gaps, times=log.times, rows=log.rows)

    def repeat(self, rate: float) -> None:
        """A block of up to four events comes again, at once or a few events later."""
        log, events = self.log, self._spaced(self._drawn(rate / 2))
        lengths = np.minimum(self.random.choice([1, 2, 2, 3, 3, 4], len(events)), log.remaining[events] + 1)
        delays = self.random.choice([0, 0, 0, 0, 1, 2, 3], len(events)) * (lengths > 1)
        after = events + np.minimum(lengths - 1 + delays, log.remaining[events])
        self._mark(ranges(events, lengths), UNSURE)
        added, copied = self._make_room(np.repeat(after, lengths)), ranges(events, lengths)
        self.log.ids[added], self.log.attributes[added] = log.ids[copied], log.attributes[copied]
        self.log.gaps[added] = np.where(log.gaps[copied] == NO_GAP, self.log.gaps[added], log.gaps[copied])
        self._mark(added, kinds.REPEAT)

    def run(self, rate: float, shortest: int = 5, longest: int = 100, overhangs: bool = False) -> np.ndarray:
        """Overwrites runs with another user's events. Returns the donor of each event, or -1.

        A run that `overhangs` may be cut off by the end of the input, so the last events are hit as often as any.
        """
        log, donors, random = self.log, self.donors, self.random
        targets, offered = log.targets, donors.targets
        n_draws = int(len(targets) * rate) + 1
        into, taken = random.choice(targets, n_draws), random.choice(offered, n_draws)
        wanted = np.exp(random.uniform(np.log(shortest), np.log(longest + 1), n_draws)).astype(np.int64)
        hosts, givers = log.owners[into], donors.owners[taken]
        n_own, n_given = log.count(log.is_target)[hosts], donors.count(donors.is_target)[givers]
        lengths = np.minimum(np.minimum(wanted, log.lengths[hosts] // 2), np.minimum(n_own, n_given))
        into = log.offsets[hosts + 1] - lengths - random.integers(n_own - lengths + 1)
        if overhangs:
            into = log.offsets[hosts + 1] - 1 - random.integers(n_own)
        taken = donors.offsets[givers + 1] - lengths - random.integers(n_given - lengths + 1)
        in_sessions = (random.random(n_draws) < 0.75) & bool(self.shape.pause)
        if self.shape.pause:  # an impostor mostly comes and goes between sessions
            into, taken = (
                np.where(in_sessions, self._session_start(t, at), at) for t, at in ((log, into), (donors, taken))
            )
            whole = self._session_start(donors, taken + lengths) - taken
            lengths = np.where(in_sessions & (whole > 0), np.minimum(whole, lengths), lengths)
        lengths = np.minimum(lengths, log.offsets[hosts + 1] - into)
        usable = (log.keys[hosts] != donors.keys[givers]) & (lengths >= 2 - in_sessions)
        usable &= np.cumsum(lengths * usable) - lengths < len(targets) * rate
        into, taken, lengths, in_sessions = into[usable], taken[usable], lengths[usable], in_sessions[usable]
        events, firsts = np.unique(ranges(into, lengths), return_index=True)
        sources, with_attributes = (
            ranges(taken, lengths)[firsts],
            np.repeat(random.random(len(into)) < 0.5, lengths)[firsts],
        )
        differs = donors.ids[sources] != log.ids[events]
        self._copy(events, sources, np.where(differs, kinds.RUN, UNSURE), with_attributes)
        timed = (
            np.repeat(in_sessions, lengths)[firsts] & (log.gaps[events] != NO_GAP) & (donors.gaps[sources] != NO_GAP)
        )
        log.gaps[events[timed]] = donors.gaps[sources[timed]]
        log.times[events[timed]] = donors.times[sources[timed]]  # for the hour of the day
        if self.shape.pause:  # where everyone keeps the same hours, no donor would show an odd one
            hours = random.integers(24, size=len(into)) * (random.random(len(into)) < ANY_HOUR)
            log.times[events[timed]] += np.repeat(hours, lengths)[firsts][timed] * 3600 * SECOND
        returns = (into + lengths)[in_sessions & (log.remaining[into + lengths - 1] > 0)]
        pauses = log.gaps[log.gaps > self.shape.pause]
        if len(pauses):
            log.gaps[returns] = random.choice(pauses, len(returns))
        given_by = np.full(log.n_events, -1)
        given_by[events] = donors.owners[sources]
        return given_by

    def start(self, rate: float) -> None:
        """A case begins in the middle."""
        firsts, lengths = self._cuts(rate, at_end=False)
        self._mark(firsts + lengths, kinds.START)
        self.log.gaps[firsts + lengths] = NO_GAP
        self._delete(ranges(firsts, lengths))

    def end(self, rate: float) -> None:
        """A case stops early."""
        lasts, lengths = self._cuts(rate, at_end=True)
        self._mark(lasts - lengths, kinds.END)
        self._delete(ranges(lasts - lengths + 1, lengths))

    def make_up(self, rate: float) -> None:
        """An action that a case has several times comes half as often, or twice; each occurrence is to blame."""
        log = self.log
        _, groups, counts = np.unique(
            log.owners * log.n_events + np.unique(log.ids, return_inverse=True)[1],
            return_inverse=True,
            return_counts=True,
        )
        draws = self.random.random(len(counts))[groups]
        chosen = (counts[groups] > 1) & (draws < rate) & log.is_target
        order = np.argsort(groups, kind="stable")
        is_second = np.empty(log.n_events, bool)
        is_second[order] = ranges(np.zeros_like(counts), counts) % 2 == 1
        self._mark(np.flatnonzero(chosen), kinds.MAKE_UP)
        copies = np.where(chosen, np.where(draws < rate / 2, ~is_second, 2), 1)
        self.log = log.gather(np.repeat(np.arange(log.n_events), copies), log.count(copies), log.keys)

    def attribute(self, rate: float) -> None:
        """Another value in one column: any event's, any distinct one, or a new one."""
        for column, values in enumerate(self.donors.attributes.T):
            events = self._drawn(rate / self.donors.attributes.shape[1])
            self._set_attribute(column, events, self._other_values(values, len(events)))

    def lasting_attribute(self, rate: float) -> None:
        """Another value throughout a session, as with a stolen login; or over a stretch, where there are no times."""
        log, n_columns = self.log, self.donors.attributes.shape[1]
        opens = self.shape.opens_session(log) | ~np.roll(log.is_target, 1)
        opens |= self.random.random(log.n_events) < 1 / (LONG_SESSION if self.shape.pause else USUAL_STRETCH)
        stretches = np.cumsum(opens) - 1
        columns = np.where(
            self.random.random(opens.sum()) < rate, self.random.integers(n_columns, size=opens.sum()), -1
        )
        for column, values in enumerate(self.donors.attributes.T):
            events = np.flatnonzero(log.is_target & (log.kinds == kinds.REAL) & (columns[stretches] == column))
            self._set_attribute(column, events, self._other_values(values, len(columns))[stretches[events]])

    def timing(self, rate: float) -> None:
        """One long pause, or a burst of up to twenty events."""
        log, events = self.log, self._drawn(rate / 4, before=1)
        is_burst = self.random.random(len(events)) < 0.5
        lengths = np.minimum(np.where(is_burst, self.random.integers(1, 21, len(events)), 1), log.remaining[events] + 1)
        factors = np.exp(self.random.uniform(np.log(20), np.log(1000), len(events)) * np.where(is_burst, -1, 1))
        events, factors = ranges(events, lengths), np.repeat(factors, lengths)
        known = log.gaps[events] > 0
        log.gaps[events[known]] *= factors[known]
        self._mark(events[known], kinds.TIMING)

    def flood(self, rate: float) -> None:
        """An event comes again 30 to 300 times, at a pace of up to a few seconds, before the user's next."""
        log = self.log
        n_floods = max(round(rate * len(log.targets) / np.sqrt(SMALLEST_FLOOD * LARGEST_FLOOD)), 1)
        events = np.unique(self.random.choice(log.targets, n_floods))
        sizes = np.exp(self.random.uniform(np.log(SMALLEST_FLOOD), np.log(LARGEST_FLOOD), len(events))).astype(np.int64)
        room = np.where(log.remaining[events] > 0, np.roll(log.times, -1)[events] - log.times[events], 2**62)
        paces = np.minimum(self.random.uniform(0.1, 5, len(events)) * SECOND, room // (sizes + 1)).astype(np.int64)
        added, paces = self._make_room(np.repeat(events, sizes)), np.repeat(np.maximum(paces, 0), sizes)
        self.log.times[added] += paces * ranges(np.ones_like(sizes), sizes)
        self.log.gaps[added] = np.where(self.log.gaps[added] == NO_GAP, NO_GAP, paces / SECOND)
        self._mark(added, kinds.FLOOD)

    def value(self, rate: float) -> None:
        """A number is 10 to 100 times too large or too small, as with a slipped decimal mark."""
        for column in self.log.values.T:
            events = self._drawn(rate / self.log.values.shape[1])
            events = events[np.nan_to_num(column[events]) != 0]
            column[events] *= 10 ** (self.random.uniform(1, 2, len(events)) * self.random.choice([-1, 1], len(events)))
            self._mark(events, kinds.VALUE)

    def _other_values(self, values: np.ndarray, n: int) -> np.ndarray:
        choices = [self.random.choice(pool, n) for pool in (values, np.unique(values))]
        return np.choose(self.random.choice([0, 0, 1, 1, 2], n), [*choices, self._new_ids(n)])

    def _set_attribute(self, column: int, events: np.ndarray, values: np.ndarray) -> None:
        differs = values != self.log.attributes[events, column]
        self.log.attributes[events[differs], column] = values[differs]
        self._mark(events[differs], kinds.ATTRIBUTE)

    def _drawn(self, rate: float, before: int = 0, after: int = 0) -> np.ndarray:
        """Untouched targets with this many events on each side."""
        log = self.log
        fits = log.is_target & (log.kinds == kinds.REAL) & (log.positions >= before) & (log.remaining >= after)
        return np.flatnonzero(fits & (self.random.random(log.n_events) < rate))

    def _spaced(self, events: np.ndarray) -> np.ndarray:
        return events[
            (np.diff(events, prepend=-SPACING) >= SPACING) | (np.diff(self.log.owners[events], prepend=-1) != 0)
        ]

    def _from(self, pool: np.ndarray | None, n: int) -> np.ndarray:
        return self.random.choice(self.donors.targets if pool is None else pool, n)

    def _new_ids(self, n: int) -> np.ndarray:
        return self.random.integers(2**40, 2**63, n)

    def _mark(self, events: np.ndarray, kind: int | np.ndarray) -> None:
        log = self.log
        log.kinds[events], log.history_index[events], log.states[events] = kind, NOT_IN_HISTORY, NO_STATE

    def _copy(
        self, events: np.ndarray, sources: np.ndarray, kind: int | np.ndarray, with_attributes: np.ndarray | None = None
    ) -> None:
        """An attribute may go with the action or with the user, so only half of the events bring theirs along."""
        brings = self.random.random(len(events)) < 0.5 if with_attributes is None else with_attributes
        self.log.ids[events] = self.donors.ids[sources]
        self.log.attributes[events[brings]] = self.donors.attributes[sources[brings]]
        self._mark(events, kind)

    def _make_room(self, after: np.ndarray) -> np.ndarray:
        """Adds an event after each of these, which ascend, with the gap of one nearby. Returns the added events."""
        log, copies = self.log, 1 + np.bincount(after, minlength=self.log.n_events)
        self.log = log.gather(np.repeat(np.arange(log.n_events), copies), log.count(copies), log.keys)
        added = after + 1 + np.arange(len(after))
        shifts = np.clip(self.random.integers(-9, 10, len(after)), 1 - log.positions[after], log.remaining[after])
        self.log.gaps[added] = log.gaps[after + shifts]
        return added

    def _delete(self, events: np.ndarray) -> None:
        self.log = self.log.where(np.bincount(events, minlength=self.log.n_events) == 0)

    def _session_start(self, timelines: Timelines, events: np.ndarray) -> np.ndarray:
        first_target = timelines.is_target & ~np.roll(timelines.is_target, 1)
        starts = np.append(np.flatnonzero(self.shape.opens_session(timelines) | first_target), timelines.n_events)
        return starts[np.searchsorted(starts, events, side="right") - 1]

    def _cuts(self, rate: float, at_end: bool) -> tuple[np.ndarray, np.ndarray]:
        """An outer event of some cases, and how many events each loses there."""
        log = self.log
        whole = (log.count(log.is_target & (log.kinds == kinds.REAL)) == log.lengths) & (log.lengths > 1)
        cases = np.flatnonzero(whole & (self.random.random(len(log)) < np.minimum(rate * log.lengths, 0.25)))
        lengths = np.exp(self.random.uniform(0, np.log(log.lengths[cases]))).astype(np.int64)
        return log.offsets[cases + at_end] - at_end, lengths
