"""Takes the days of an input in order, and opens, continues and closes alerts."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from switchingflow.alerts import wording
from switchingflow.alerts.memory import CLOSED, MUTED, OPEN, WATCHED, Memory, Watch
from switchingflow.alerts.null import NullDistribution
from switchingflow.alerts.sums import QUIET_DAYS
from switchingflow.findings.incidents import PENALTY

Row = Mapping[str, Any]
# The budget's share for the sums. Users' own p-values, changes and other findings each get a third of the rest.
SUMS_SHARE = 0.7
OTHER_SHARE = (1 - SUMS_SHARE) / 3
# During a change, this many users who are raised on one day over one action are taken to be part of it.
MANY_USERS = 10
# By then a weekly fit has long learned what was called fine, so what still stands out is something else.
MUTED_DAYS = 28


@dataclass(frozen=True)
class Tests:
    """The number of tests of each sort that an ordinary day brings."""

    user_days: float
    users: float  # p-values of users
    inputs: float


class Watching:
    def __init__(
        self, memory: Memory, null: NullDistribution, tests: Tests, budget: float, verdicts: Mapping[str, bool]
    ) -> None:
        self.null, self.tests, self.budget, self.verdicts = null, tests, budget, verdicts
        self._share_reaching = functools.cache(null.share_reaching)  # evidence comes from ranks, so levels recur
        self.today, self.is_dated = memory.today, memory.is_dated
        self.past = [each for each in memory.watches if each.status == CLOSED]
        going_on = [each for each in memory.watches if each.status != CLOSED]
        self.shared = [each for each in going_on if each.changes]
        self.by_user = {each.user: each for each in going_on if not each.changes}
        self.open = [each for each in going_on if each.status == OPEN]
        self.rows: list[dict[str, Any]] = []

    def memory(self, middle: int | None) -> Memory:
        for watch in list(self.by_user.values()):
            if watch.status != OPEN and watch.day < self.today and self._is_over(watch):
                self._forget(watch)
        watches = [*self.past, *self.shared, *self.by_user.values()]
        for watch in watches:
            watch.verdict = self.verdicts.get(watch.id or "", watch.verdict)
        return Memory(self.today, self.is_dated, middle, watches)

    def take_day(self, day: int, user_days: Iterable[Row], eventless: Sequence[Row], changes: Sequence[Row]) -> None:
        """Events that come late count towards the latest day."""
        self.today = max(self.today, day)
        new = self._take_changes(changes)
        for watch in list(self.open):
            self._close_if_over(watch)
        touched = [self._take_events(row) for row in user_days] + [self._take_finding(row) for row in eventless]
        due = {each.user: each for each in touched if each and each.status == WATCHED and each.by_chance <= self.budget}
        new += self._apart_from_changes(list(due.values()))
        for watch in new:
            watch.open(self.today, self.is_dated)
        for state, own in (("new", new), ("continuing", self.open)):
            for watch in own:
                self._write(watch, state, wording.reason(watch, self.is_dated))
        self.open += new

    def _write(self, watch: Watch, state: str, reason: str) -> None:
        watch.verdict = self.verdicts.get(watch.id or "", watch.verdict)
        self.rows.append(wording.row(watch, state, reason, self.today, self.is_dated))

    def _is_over(self, watch: Watch) -> bool:
        if watch.muted is not None and self.today - watch.muted > MUTED_DAYS:
            return True
        if watch.user is None:
            return self.today - watch.day > QUIET_DAYS
        return watch.has_ended(self.today) if watch.status == WATCHED else watch.has_gone_quiet(self.today)

    def _close_if_over(self, watch: Watch) -> None:
        is_fine = self.verdicts.get(watch.id or "", watch.verdict) is False
        if not is_fine and not (watch.day < self.today and self._is_over(watch)):
            return
        self._write(watch, "closed", wording.closing(watch, is_fine, self.today))
        self.open.remove(watch)
        if is_fine:
            watch.status, watch.muted = MUTED, self.today
        else:
            self._forget(watch)

    def _forget(self, watch: Watch) -> None:
        if watch.changes:
            self.shared.remove(watch)
        else:
            del self.by_user[watch.user]
        if watch.id:
            watch.status = CLOSED
            self.past.append(watch)

    def _watch_of(self, user: str | None, goes_on: bool) -> Watch | None:
        """Returns the watch at the start of the user's next day, unless their latest `goes_on`."""
        if (watch := self.by_user.get(user)) is None or (goes_on and watch.day == self.today):
            return watch
        # Without dates, one input holds several of a user's days, and a sum that is high enough is not let go.
        is_due = watch.status == OPEN or (watch.status == WATCHED and watch.by_chance <= self.budget)
        if not is_due and self._is_over(watch):
            self._forget(watch)
            return None
        watch.begin_day(self.today)
        watch.days, watch.stretch, watch.tail, watch.peak = watch.days + 1, -PENALTY, 0.0, -PENALTY
        return watch

    def _begin(self, user: str | None) -> Watch:
        self.by_user[user] = Watch(user=user, since=self.today, day=self.today, stretch=-PENALTY, peak=-PENALTY)
        return self.by_user[user]

    def _take_events(self, row: Row) -> Watch | None:
        whole = row["user_p_value"] * self.tests.users / OTHER_SHARE
        if not (watch := self._watch_of(row["user"], self.is_dated)):
            if row["evidence"] <= PENALTY and row["tail"] <= 0 and whole > self.budget:
                return None
            watch = self._begin(row["user"])
        watch.stretch = round(max(watch.stretch, row["stretch"], watch.tail + row["head"]), 3)
        watch.tail = round(max(row["tail"], watch.tail + row["total"], 0.0), 3)
        watch.peak, evidence = max(watch.peak, row["peak"]), row["evidence"]
        if (watch.stretch, watch.peak) != (row["stretch"], row["peak"]):
            evidence = float(self.null.evidence(np.array(watch.stretch), np.array(watch.peak)))
        watch.evidence = max(watch.evidence, evidence)
        if watch.level:
            by_sum = float(self._share_reaching(watch.level)) * self.tests.user_days / SUMS_SHARE
            watch.by_chance = min(watch.by_chance, by_sum)
        if whole <= self.budget:
            watch.by_chance = min(watch.by_chance, whole)
        watch.first = row["first"] if watch.first is None else min(watch.first, row["first"])
        if watch.is_odd or watch.last is None or whole <= self.budget:
            watch.last = max(watch.last or row["last"], row["last"])
        watch.events, watch.flags = watch.events + row["events"], watch.flags + row["flags"]
        if row["flags"]:
            watch.count_kinds(row["kinds"])
            if row["stretch"] > watch.strongest and not watch.is_eventless:
                watch.strongest, watch.action = row["stretch"], row["action"]
                watch.reason, watch.carried = row["reason"], row["carried"]
        return watch

    def _take_finding(self, finding: Row) -> Watch | None:
        """It has no events, and a p-value of its own. One that many users share has no user."""
        n_tests = 1 if finding["user"] is None else finding["n_tests"] * min(self.tests.inputs, 1)
        by_chance = finding["p_value"] * n_tests / OTHER_SHARE
        watch = self._watch_of(finding["user"], True)
        if not watch and by_chance > self.budget:
            return None
        if not watch:
            watch = self._begin(finding["user"])
            watch.since = min(finding["day"], self.today)
        watch.evidence = max(watch.evidence, PENALTY + 1e-6)  # the day is odd, and adds next to nothing to the sum
        watch.by_chance = min(watch.by_chance, by_chance)
        watch.count_kinds([finding["kind"]])
        if watch.is_eventless:
            watch.action, watch.reason = finding["action"], finding["reason"]
        return watch

    def _take_changes(self, changes: Sequence[Row]) -> list[Watch]:
        """Changes that begin together are one alert, as the two sides of a rename are."""
        by_name = {each["change"]: each for each in changes}
        for watch in list(self.shared):
            if by_name.keys() & watch.changes:
                watch.day = self.today
            if watch.status == MUTED and self._is_over(watch):
                self._forget(watch)
        known = {name for each in self.shared for name in each.changes}
        new = {name: each for name, each in by_name.items() if name not in known}
        by_chance = min((each["p_value"] for each in new.values()), default=np.inf) * self.tests.inputs / OTHER_SHARE
        if by_chance > self.budget:
            return []
        watch = Watch(user=None, since=self.today, day=self.today, by_chance=by_chance, changes=list(new))
        watch.kinds, watch.reason = ["change"], wording.of_changes(list(new.values()))
        self.shared.append(watch)
        return [watch]

    def _apart_from_changes(self, due: list[Watch]) -> list[Watch]:
        """An action that has gone makes the next one look odd, and no row of the changes accounts for those flags."""
        if not self.shared:
            return due
        by_action = defaultdict(list)
        for watch in due:
            by_action[watch.action].append(watch)
        latest = max(self.shared, key=lambda each: each.since)
        for action, own in by_action.items():
            is_shared = any(action in each.shared_actions for each in self.shared)
            if action is not None and (is_shared or len(own) >= MANY_USERS):
                latest.shared_actions += [] if is_shared else [action]
                for watch in own:
                    watch.status, watch.muted = MUTED, self.today
        return [each for each in due if each.status == WATCHED]
