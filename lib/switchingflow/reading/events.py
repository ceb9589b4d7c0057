"""A log that has been read, and all that commands ask of it."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.hashing import hashed
from switchingflow.data.rows import HASHED, user_offsets
from switchingflow.data.sequences import CONTEXT, TARGET, ranges
from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.io.tables import ids
from switchingflow.io.tables.columns import ACTION, DAY, ID, KEY, PROBLEM, RAW, ROLE, TIME, USER, free_name, kept_names
from switchingflow.io.tables.fields import field, renamed
from switchingflow.io.tables.table import Table
from switchingflow.io.tables.texts import cast_text, decoded, encoded, mask_of, where, where_any, with_columns
from switchingflow.io.templates.masking import shapes_of
from switchingflow.io.templates.mining import MOST_SHAPES, Templates
from switchingflow.io.text import patterns
from switchingflow.io.times import instants
from switchingflow.options import ReadSettings
from switchingflow.reading import counting
from switchingflow.reading.order import file_order, user_order
from switchingflow.reading.plan import CONDITION_COLUMNS, COPY
from switchingflow.reading.profile import COUNT, tally, usable
from switchingflow.reading.rows import Batches, Rows, Step

SCORING_CONDITIONS = ["input_where", "context_where"]


@dataclass(frozen=True, kw_only=True)
class Events:
    """The functions that are given to `rows` may run on other machines, so none of them refers to this object."""

    rows: Batches  # as `Plan.normalised` makes them, with the unusable ones
    tallies: pa.Table  # as `profile.tally` makes them
    order: list[str]  # the columns that sort one user's rows
    mistakes: Mapping[str, UserError]  # of the conditions that cannot be applied to this log
    columns: list[str]  # the input's
    user: str
    action: str
    time: str | None
    date: str | None  # the column of days, if `time` holds only the time of day
    name: str
    locations: list[Location]
    warnings: list[str]
    settings: ReadSettings  # as given
    attributes: dict[str, str]  # the working column of each attribute column: its text, or null
    values: dict[str, str]  # the working column of each value column: a double, or null
    derived: tuple[str, ...] = ()  # those of `columns` that were made from the others
    templates: Templates | None = None  # if the actions are their templates

    @functools.cached_property
    def _by_problem(self) -> Counter[str | None]:
        counts = Counter[str | None]()
        for row in self.tallies.filter(pc.field(ROLE) == TARGET).to_pylist():
            counts[row[PROBLEM]] += row[COUNT]
        return counts

    @property
    def n_accepted(self) -> int:
        """Returns the number of usable rows, without those that are only context."""
        return self._by_problem[None]

    @property
    def rejections(self) -> dict[str, int]:
        """Returns the number of unusable rows with each problem."""
        return dict(sorted((problem, n) for problem, n in self._by_problem.items() if problem))

    def named(self, names: dict[str, str]) -> dict[str, Any]:
        """Says what the user, action and time are called in an output, given each input column's name there."""
        found = {"user": self.user, "action": self.action, "time": self.time}
        found |= {"date": self.date} if self.date else {}
        return {part: name and renamed(name, names) for part, name in found.items()}

    def check_rejected(self) -> None:
        faults = {problem: n for problem, n in self.rejections.items() if problem != COPY}
        n_rejected, most = sum(faults.values()), self.settings.max_rejected
        if n_rejected > most * (n_rejected + self.n_accepted):
            reasons = ", ".join(f"{problem}: {n:,}" for problem, n in faults.items())
            raise UserError(
                f"{n_rejected:,} of {n_rejected + self.n_accepted:,} rows of {self.name} are unusable ({reasons}), "
                f"such as {self._first_fault()}; check the column and time options, or "
                f"raise --max-rejected above {most:g}"
            )

    def _first_fault(self) -> dict[str, str | None]:
        def first(table: pa.Table) -> pa.Table:
            table = table.filter(pc.field(PROBLEM) != COPY)
            return table.take(file_order(table)[:1])

        found = self.rows.mapped(_unusable).mapped(first).collect(decoded, with_inputs=True)
        row = self._with_templates_shown(first(found))
        names = filter(None, (self.user, self.action, self.date, self.time))
        return {name: cast_text(field(row, name))[0].as_py() for name in names}

    def _meeting(self, options: Sequence[str]) -> Events:
        columns = [CONDITION_COLUMNS[option] for option in options]
        return replace(self, rows=self.rows.where_any(columns), tallies=where_any(self.tallies, columns))

    def _given(self, options: Sequence[str]) -> list[str]:
        for option in (each for each in options if each in self.mistakes):
            raise self.mistakes[option]
        return [option for option in options if getattr(self.settings, option)]

    def for_training(self) -> Events:
        """Returns the rows that --train-where picks."""
        return self._meeting(given) if (given := self._given(["train_where"])) else self

    def for_scoring(self) -> Events:
        """Returns the rows to score, and those that are only their context."""
        given = self._given(SCORING_CONDITIONS)
        events = self._meeting(given) if "input_where" in given else self
        if "context_where" not in given:
            return events
        column, roles = CONDITION_COLUMNS[given[0]], (TARGET, CONTEXT) if "input_where" in given else (CONTEXT, TARGET)

        def with_roles(table: pa.Table) -> pa.Table:
            return with_columns(table, {ROLE: np.where(mask_of(table[column]), *roles).astype(np.int8)})

        return replace(events, rows=events.rows.mapped(with_roles), tallies=with_roles(events.tallies))

    def split(self, share: float, whole_users: bool) -> tuple[Events, Events]:
        """Returns the earlier events, and this share of each user's last ones or of the users."""
        order, is_numbered = self.order, not (whole_users or self.time)

        def part(table: pa.Table, is_late: bool) -> pa.Table:
            if whole_users:
                return where(table, ((table[KEY].to_numpy() >> 32) % 100 < 100 * share) == is_late)
            rows, (places, lengths) = user_order(table, order), np.empty((2, len(table)), np.int64)
            sizes = np.diff(user_offsets(encoded(table[USER]).take(rows)))
            places[rows], lengths[rows] = ranges(np.ones_like(sizes), sizes), np.repeat(sizes, sizes)
            table = with_columns(table, {TIME: places}) if is_numbered else table
            return where(table, (places > np.ceil((1 - share) * lengths)) == is_late)

        def events(is_late: bool) -> Events:
            rows = self.usable.grouped(KEY, functools.partial(part, is_late=is_late)).cached()
            return replace(self, rows=rows, tallies=rows.collect(tally), time=TIME if is_numbered else self.time)

        return events(False), events(True)

    def with_learned_templates(self) -> Events:
        """This is for a fit. Without --templates, the events stay as they are."""
        if not self.settings.templates or self.templates:
            return self
        if mask := self.settings.template_mask:
            patterns.check(mask, "--template-mask")
        counts = counting.text_counts(self.usable, ACTION, functools.partial(shapes_of, mask=mask))
        shapes = counting.first_of(counts, counting.COMMONEST, MOST_SHAPES)
        learned = Templates.learn(dict(zip(shapes[counting.TEXT].to_pylist(), shapes[COUNT].to_pylist())), mask)
        return self.with_templates(learned)

    def with_templates(self, templates: Templates | None) -> Events:
        """Makes a model's templates the actions. Without --templates, the events stay as they are."""
        if not self.settings.templates or self.templates:
            return self
        if templates is None or templates.mask != self.settings.template_mask:
            other = "another --template-mask" if templates else "no --templates"
            raise UserError(f"the model was fitted with {other}; fit again to change that")

        def rewritten(table: pa.Table) -> pa.Table:
            texts = encoded(table[ACTION])
            actions = ids.as_codes(counting.rewritten(texts.dictionary, templates), True).take(texts.indices)
            return with_columns(table, {ACTION: actions, ID: hashed(actions)})

        name = free_name("template", "action_", self.columns)
        columns, derived, rows = [*self.columns, name], (*self.derived, name), self.rows.mapped(rewritten).cached()
        return replace(self, rows=rows, action=name, templates=templates, columns=columns, derived=derived)

    @property
    def _with_templates_shown(self) -> Step:
        name = self.action if self.templates else None
        return lambda table: with_columns(table, {name: table[ACTION].cast(pa.string())} if name else {})

    @property
    def usable(self) -> Batches:
        return self.rows.mapped(usable)

    @property
    def unusable(self) -> Batches:
        """Returns the rejected rows, without those that are only context."""
        return self.rows.mapped(_unusable)

    @property
    def _with_hashes(self) -> Step:
        """`histories_of` takes the attributes by their hashes."""
        names = list(self.attributes.values())
        return lambda table: with_columns(table, {f"{HASHED}{i}": hashed(table[name]) for i, name in enumerate(names)})

    def to_fit(self) -> Batches:
        """Returns the usable rows, with only the columns that sort them and that `histories_of` takes."""
        names = [
            USER,
            KEY,
            ID,
            *self.order,
            *self.values.values(),
            *(f"{HASHED}{i}" for i in range(len(self.attributes))),
        ]
        return self.usable.mapped(self._with_hashes).mapped(lambda table: table.select(names))

    def to_score(self, with_days: bool) -> Rows:
        """Returns the usable rows, with the input's columns and then the working ones that scoring needs."""
        shown, zone = self._with_templates_shown, self.settings.time_zone
        names = [*self.columns, USER, KEY, ID, ROLE, *self.order, *self.attributes.values(), *self.values.values()]
        names += [f"{HASHED}{i}" for i in range(len(self.attributes))]

        def chosen(table: pa.Table) -> pa.Table:
            table = shown(table).select(names)
            return table.append_column(DAY, instants.days_of(table[TIME], zone)) if with_days else table

        return self.usable.mapped(self._with_hashes).rows(chosen, with_inputs=True)

    def accepted_rows(self) -> Table:
        """Returns the usable rows, with the input's columns."""
        shown, names = self._with_templates_shown, self.columns
        return self.usable.rows(lambda table: shown(table).select(names), with_inputs=True).table()

    def rejected_rows(self) -> Table:
        """Returns the other rows, with their `reason` and `raw` text."""
        shown, names = self._with_templates_shown, self.columns

        def chosen(table: pa.Table) -> pa.Table:
            raw = {} if RAW in table.column_names else {RAW: pa.nulls(len(table), pa.string())}
            return with_columns(shown(table), raw).select([*names, PROBLEM, RAW])

        table = self.unusable.rows(chosen, with_inputs=True).table(is_empty=not self.rejections)
        return table.named([*kept_names(names, ("reason", "raw")).values(), "reason", "raw"])

    def ordered(self, users: Sequence[str] | None = None, most: int | None = None) -> pa.Table:
        """Fetches the working columns of the usable rows, by user and in order.

        They are of these users only; or, with `most`, of whole users drawn by their keys for about that many events.
        """
        share, with_hashes = most / max(self.n_accepted, 1) if most else 1, self._with_hashes

        def chosen(table: pa.Table) -> pa.Table:
            table = where(table, table[KEY].to_numpy() % 10**6 < share * 10**6)
            table = table if users is None else table.filter(pc.is_in(table[USER], pa.array(users, pa.string())))
            return with_hashes(decoded(table))

        rows = self.usable.collect(chosen)
        return rows.take(user_order(rows, self.order)).sort_by(USER).slice(0, most and 5 * most)

    def latest_time(self) -> int | None:
        return pc.max(
            self.usable.collect(lambda table: pa.table({TIME: pa.repeat(pc.max(table[TIME]), 1)}))[TIME]
        ).as_py()


def _unusable(table: pa.Table) -> pa.Table:
    return where(table, mask_of(table[PROBLEM].is_valid()) & (table[ROLE].to_numpy() == TARGET))
