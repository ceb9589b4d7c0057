"""From rows to events. Each step profiles the rows, decides here on the driver, and has the engine apply the decision.

Every warning and refusal about an input's content is made in one of these steps.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.inputs import Origin
from switchingflow.io.tables import ids, numbers
from switchingflow.io.tables.columns import ACTION, DAY, ID, KEY, PREFIX, PROBLEM, RAW, TIME, USER, free_name
from switchingflow.io.tables.fields import field, find_column, holders, matching, path_of
from switchingflow.io.tables.texts import Values, decoded, filled, where, with_columns
from switchingflow.io.text import patterns
from switchingflow.io.text.xes import STANDARD_COLUMNS, WRITTEN_NAME
from switchingflow.io.times import instants, strays
from switchingflow.io.times.epochs import NUMBER
from switchingflow.io.times.time_parts import Log, time_and_date
from switchingflow.options import ReadSettings
from switchingflow.reading import copies, direction, placeholders
from switchingflow.reading.counting import rewritten
from switchingflow.reading.events import Events
from switchingflow.reading.order import FILE_ORDER
from switchingflow.reading.plan import CONDITION_COLUMNS, FINER, STRAY_TIME, TIE, WRITTEN, Plan
from switchingflow.reading.profile import COUNT, Profile, tally, usable
from switchingflow.reading.rows import Batches, Rows
from switchingflow.reading.spellings import lookalike_warnings
from switchingflow.reading.times import TextColumns, TimeReader, on_texts, time_reader

GIVEN_TABLE = "the DataFrame"
# Copies and placeholder users are looked for in a sample. This many rows show a share of 1 in 10,000.
SAMPLE_ROWS = 200_000


def needed_conditions(settings: ReadSettings, uses: Sequence[str]) -> list[str]:
    """Names the conditions of which a row must meet one to be read at all; none if the first lets every row in."""
    return [option for option in uses if getattr(settings, option)] if uses and getattr(settings, uses[0]) else []


class Reader:
    """One input on its way to events."""

    def __init__(self, rows: Rows, origin: Origin, name: str, settings: ReadSettings, uses: Sequence[str] = ()) -> None:
        """`uses` names the conditions under which rows will be used. With none, any may be."""
        self.rows, self.origin, self.name, self.given = rows, origin, name, settings
        self.warnings, self.mistakes = list(origin.warnings), dict[str, UserError]()
        self.needed = needed_conditions(settings, uses)
        self.conditions = [option for option in uses or CONDITION_COLUMNS if getattr(settings, option)]
        self.columns = [each for each in rows.schema.names if each not in (*FILE_ORDER, PROBLEM, RAW)]
        _check_names(self.columns, name, self.warnings)
        self.settings = _with_standard_columns(rows.schema, _for_format(settings, origin.kind))

    def events(self) -> Events:
        settings = self.settings
        user, action = self._column("user_col"), self._column("action_col")
        user = self._add_user(user, settings.user_pattern) if settings.user_pattern else user
        # Rows that are not needed go as early as they can, since they may be most of the input.
        if not self._names_day(self.needed):
            self._keep_needed()
        time, date = _time_columns(self._texts(), self.name, settings, self.warnings)
        times = [each for each in (date, time) if each]
        read_times = self._decide_times(times)
        self._add_other_conditions()

        order_col = self._column("order_col") if settings.order_col else None
        attributes, values = _further_columns(self.rows.schema, settings, (user, action, time))
        id_columns = {USER: user, ACTION: action} | {working: name for name, working in attributes.items()}
        plan = Plan(
            [*id_columns.values(), *times, *values, *filter(None, [order_col])],
            id_columns,
            settings.exact_ids,
            read_times,
            order_col,
            {working: self._decide_values(name) for name, working in values.items()},
        )
        rows, tallies, order = self._normalised(plan, values, time, date)
        return Events(
            rows=rows,
            tallies=tallies,
            order=order,
            mistakes=self.mistakes,
            columns=self.columns,
            derived=(user,) if settings.user_pattern else (),
            user=user,
            action=action,
            time=time,
            date=date,
            name=self.name,
            locations=self.origin.locations,
            warnings=self.warnings,
            settings=self.given,
            attributes=attributes,
            values=values,
        )

    def _column(self, option: str) -> str:
        return find_column(self.rows.schema, getattr(self.settings, option), option)

    def _texts(self) -> TextColumns:
        return TextColumns(self.rows, self.settings.time_zone)

    def _names_day(self, options: Sequence[str]) -> bool:
        return any(DAY in getattr(self.settings, option).lower() for option in options)

    def _add_user(self, source: str, pattern: str) -> str:
        """Returns the name of the column that it adds."""
        patterns.check(pattern, "--user-pattern")
        name, exact = free_name("user", "matched_", self.columns), self.settings.exact_ids
        match = functools.partial(patterns.first_match, pattern=pattern, name="user")

        def users(table: pa.Table) -> Values:
            texts = ids.as_codes(field(table, source), exact)
            return rewritten(texts.dictionary, match).take(texts.indices)

        self.rows = self.rows.with_column(name, holders(self.rows.schema, [source]), users)
        self.columns.append(name)
        return name

    def _add_conditions(self, options: Sequence[str]) -> None:
        if conditions := {CONDITION_COLUMNS[option]: (option, getattr(self.settings, option)) for option in options}:
            self.rows = self.rows.with_conditions(conditions, self.settings.time_zone)

    def _keep_needed(self) -> None:
        if self.needed:
            self._add_conditions(self.needed)
            self.rows = self.rows.where_any([CONDITION_COLUMNS[option] for option in self.needed])

    def _add_other_conditions(self) -> None:
        """A condition may be meant for another log, so it is no mistake until it is used."""
        for option in (each for each in self.conditions if each not in self.needed):
            try:
                self._add_conditions([option])
            except UserError as error:
                self.mistakes[option] = error

    def _decide_times(self, names: list[str]) -> TimeReader:
        """Also adds DAY if a condition names it."""
        settings, zone = self.settings, self.settings.time_zone
        is_gmt = bool(names) and {each.casefold() for each in names} <= self.origin.gmt_columns
        settings = settings.replace(time_zone="UTC") if is_gmt else settings
        read = time_reader(self.rows, names, settings, self.warnings, self.origin.naive_nanoseconds)
        if not self._names_day(self.conditions):
            return read
        if not names:
            raise UserError(
                f"a condition picks rows by {DAY}, but {self.name} has no time column; name it with --time-col"
            )
        schema = self.rows.schema
        is_typed = len(names) == 1 and names[0] in schema.names and instants.is_moment(schema.field(names[0]).type)
        if is_typed:
            self.rows = self.rows.with_days(names[0], zone)
        else:
            sources = holders(schema, names)
            self.rows = self.rows.with_column(DAY, sources, lambda table: instants.days_of(read(table)[0], zone))
        self._check_days(*self.rows.count_nulls(DAY), names[-1])
        if self._names_day(self.needed):
            self._keep_needed()
            self.rows = self.rows if is_typed else self.rows.cached()
        return read

    def _check_days(self, n_rows: int, n_untimed: int, time: str) -> None:
        """Rows with no usable time are on no day, so no day's run would reject them. They are counted here."""
        if n_untimed:
            most = self.settings.max_rejected
            cause = f"{n_untimed:,} of {n_rows:,} rows of {self.name} have no usable time in {time!r}, and so no day"
            if n_untimed > most * n_rows:
                raise UserError(f"{cause}; check the time options, or raise --max-rejected above {most:g}")
            self.warnings.append(cause)

    def _decide_values(self, name: str) -> Callable[[pa.Table], Values]:
        if numbers.is_typed(name, path_of(self.rows.schema, name).kind):
            return lambda table: numbers.from_typed(field(table, name))
        read = numbers.text_reader(self._texts(), name, self.settings.decimal, self.warnings)
        return lambda table: pa.chunked_array(on_texts(read, [name], "UTC", table))

    def _normalised(
        self, plan: Plan, values: dict[str, str], time: str | None, date: str | None
    ) -> tuple[Batches, pa.Table, list[str]]:
        """Returns the rows of the events, their tallies, and the columns that order a user's rows."""
        kinds = {working: path_of(self.rows.schema, name).kind for working, name in plan.ids.items()}
        for working, kind in kinds.items():
            ids.check_kind(plan.ids[working], kind)
        texts, numeric = [working for working, kind in kinds.items() if ids.has_spellings(kind)], list(plan.values)
        rows = self.rows.batches(plan.columns(self.rows.schema), plan.normalised).cached()
        profile = Profile(*rows.total(lambda table: Profile.of(table, texts, numeric)))
        tallies = pa.concat_tables(profile.tallies)
        rows = rows.sized(pc.sum(tallies[COUNT]).as_py() or 0)

        alike = {name: plan.ids[name] for name, own in zip(texts, profile.spellings) if own.may_have_lookalikes}
        spellings = lookalike_warnings(rows, alike, plan.exact_ids) if alike else []
        infinite = {name: n for name, working in values.items() if (n := profile.traits[working, "infinite"])}
        self.warnings += [
            f"{n:,} values of {name!r} are infinite; they count as missing, and are not flagged"
            for name, n in infinite.items()
        ]
        periods = self._stray_periods(strays.joined(profile.periods), time, date) if time else []
        unused = [] if profile.traits[FINER, "nonzero"] else [FINER]
        rows = rows.mapped(
            functools.partial(_cleaned, unused=unused, infinite=[values[each] for each in infinite], periods=periods)
        )

        n_usable = (pc.sum(usable(tallies)[COUNT]).as_py() or 0) - sum(each.n_rows for each in periods)
        head, sample_warnings = self._sample(rows, n_usable, bool(time))
        is_turned = time and not plan.order_col and head.has_newest_first
        reversed_files = direction.files_to_reverse(rows, self.name, self.warnings) if is_turned else []
        self.warnings += spellings + sample_warnings
        if self.settings.drop_copies:
            names = [find_column(self.rows.schema, each, "drop_copies") for each in self.settings.copy_columns]
            rows = copies.with_copies_rejected(rows, names).cached()
        if reversed_files:
            rows = rows.mapped(functools.partial(direction.with_reversed, files=reversed_files))
        if periods or self.settings.drop_copies:
            tallies = rows.collect(tally)
        present = rows.names
        ties = [name for name in present if name == FINER or name.startswith(TIE)]
        return rows, tallies, [TIME, *ties, *(name for name in FILE_ORDER if name in present)]

    def _stray_periods(self, periods: list[strays.Period], time: str, date: str | None) -> list[strays.Period]:
        if self.settings.time_format == "number" or not periods:
            return []
        lookalikes = strays.lookalike(periods[0].first, periods[-1].last, time)
        may_be_misread = lookalikes and not (date or self.settings.time_format)
        if may_be_misread and any(re.match(NUMBER, each) for each in self._texts().samples([time])[time]):
            self.warnings += lookalikes
        if found := strays.among(periods):
            self.warnings.append(strays.warning(found, self.name))
        return found

    def _sample(self, rows: Batches, n_usable: int, is_timed: bool) -> tuple[direction.Head, list[str]]:
        """Returns the first rows, and the warnings that a sample gives. It keeps a row and its copies together."""
        stride, is_text = _stride(n_usable), self.origin.kind in direction.TEXT_FORMATS

        def sampled(table: pa.Table) -> pa.Table:
            table = usable(table)
            is_drawn = (table[KEY].to_numpy() ^ table[TIME].to_numpy()) % stride == 0
            return where(table, is_drawn & (is_timed or stride == 1))  # with no times, it would draw whole users

        def both(table: pa.Table) -> tuple[direction.Head, list[pa.Table]]:
            table = usable(table)
            return direction.Head.of(table, is_text), [decoded(sampled(table).select([USER, KEY, ID, TIME]))]

        head, parts = rows.total(both)
        warnings = placeholders.placeholder_warnings(sample := pa.concat_tables(parts), self.name)
        # With no time, an action that is repeated looks like a copy.
        if is_timed and not self.settings.drop_copies:
            warnings += copies.copy_warnings(rows.mapped(sampled), sample, stride, self.name)
        return head, warnings


def _stride(n_rows: int) -> int:
    """The sample has the rows whose KEY xor TIME this divides. It is a prime, since times are round numbers."""
    least = math.ceil(n_rows / SAMPLE_ROWS)
    return next(n for n in itertools.count(max(least, 1)) if n % 2 and n % 5 and all(n % i for i in range(3, n)))


def _cleaned(table: pa.Table, unused: list[str], infinite: list[str], periods: list[strays.Period]) -> pa.Table:
    """Applies what the profile showed: infinite values are missing, and rows of these periods are rejected."""
    table = table.select([name for name in table.column_names if name not in unused and not _is_written(name)])
    changed = {name: pc.if_else(pc.is_finite(table[name]), table[name], None) for name in infinite}
    if periods:
        times, (firsts, lasts, _) = filled(table[TIME]), np.array(periods).T
        is_stray = (times >= firsts[0]) & (times <= lasts[np.searchsorted(firsts, times, "right") - 1])
        changed[PROBLEM] = pc.coalesce(table[PROBLEM], pc.if_else(is_stray, STRAY_TIME, None))
    return with_columns(table, changed)


def _is_written(name: str) -> bool:
    return name.startswith(PREFIX) and name.endswith(WRITTEN)


def _for_format(settings: ReadSettings, kind: str) -> ReadSettings:
    """A sequence file has no columns to choose from."""
    fixed = {"user_col": "user", "action_col": "action", "time_col": "none", "order_col": None}
    return settings.replace(**fixed) if kind == "seq" else settings


def no_rows(settings: ReadSettings, kind: str) -> pa.Table:
    """Stands in for an input that has not even a header."""
    settings = _for_format(settings, kind)
    times = (settings.time_col or "time").split(",")
    named = [settings.user_col, settings.action_col, *times, settings.order_col, *settings.attributes]
    named += [*settings.values, *settings.copy_columns]
    return pa.schema({name: pa.string() for name in named if name and name != "none"}).empty_table()


def _check_names(names: Sequence[str], name: str, warnings: list[str]) -> None:
    if any(each.startswith(PREFIX) for each in names):
        raise UserError(f"column names that start with {PREFIX} are reserved; rename them in {name}")
    if WRITTEN_NAME in names:
        warnings.append(
            f"some traces of {name} share a name, and were kept apart as NAME, NAME (2) and so on; "
            f"the column {WRITTEN_NAME!r} has what they were called"
        )


def _with_standard_columns(schema: pa.Schema, settings: ReadSettings) -> ReadSettings:
    """An XES log, or a table that pm4py made of one, needs no column options."""
    if STANDARD_COLUMNS["user_col"] not in schema.names:
        return settings
    defaults = ReadSettings()
    unset = [option for option in STANDARD_COLUMNS if getattr(settings, option) == getattr(defaults, option)]
    return settings.replace(
        **{
            option: STANDARD_COLUMNS[option]
            for option in unset
            if STANDARD_COLUMNS[option] in schema.names and not matching(schema, option.removesuffix("_col"))
        }
    )


def _time_columns(log: Log, name: str, settings: ReadSettings, warnings: list[str]) -> tuple[str | None, str | None]:
    """Finds the columns of the time and of its date."""
    if settings.time_col == "none" or not (settings.time_col or matching(log.schema, "time")):
        if settings.time_col is None and not settings.order_col:
            warnings.append(f"{name} has no 'time' column, so events are in file order; name one with --time-col")
        return None, None
    return time_and_date(log, settings, warnings)


def _further_columns(
    schema: pa.Schema, settings: ReadSettings, taken: Sequence[str | None]
) -> tuple[dict[str, str], dict[str, str]]:
    """Names the working column of each attribute column, and of each value column."""

    def working(kind: str, wanted: list[str]) -> dict[str, str]:
        names = [find_column(schema, each, f"{kind}_cols") for each in wanted]
        if len(set(names) - set(taken)) < len(names):
            raise UserError(f"--{kind}-cols must name each column once, and not the user, action or time")
        return {name: f"{PREFIX}{kind}{i}" for i, name in enumerate(names)}

    return working("attribute", settings.attributes), working("value", settings.values)
