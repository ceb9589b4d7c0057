"""Phase C as both engines ask for it: a block of users' rows in, their flag columns and findings out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from switchingflow.changes.counting import marks_of, size_names
from switchingflow.changes.testing import MOST_EVENTS_FOR_ALL_VALUES, Counts
from switchingflow.changes.usual import UsualShares
from switchingflow.data.histories import Histories
from switchingflow.data.rows import numbers
from switchingflow.data.sequences import TARGET
from switchingflow.errors import UserError
from switchingflow.feedback.rules import MATCHES, Rule, first_match
from switchingflow.findings import summary
from switchingflow.findings.alerts.user_days import Timing
from switchingflow.findings.block import Findings
from switchingflow.findings.carried import carried_names, carried_of
from switchingflow.findings.shown import Shown
from switchingflow.io.tables.columns import ROLE
from switchingflow.options import DecisionSettings
from switchingflow.phases.detect.detecting import EventFlagger
from switchingflow.phases.detect.outputs import IGNORED_BY, flag_block, flag_schema
from switchingflow.phases.fit.fitting import Fitted
from switchingflow.reading.events import Events


class BlockDetector(NamedTuple):
    """What every block of one input is scored with."""

    flagger: EventFlagger
    attributes: dict[str, str]  # the working column of each
    timed: bool
    cutoff: float  # no larger p-value can be flagged
    shown: Shown
    rules: Sequence[Rule]
    usual_shares: UsualShares | None
    is_large: bool
    carried: dict[str, str]

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        flagger: EventFlagger,
        events: Events,
        settings: DecisionSettings,
        rules: Sequence[Rule],
    ) -> BlockDetector:
        metadata, scorer = fitted.metadata, flagger.scorer
        for option, given, n_fitted, names in (
            ("--attribute-cols", events.attributes, metadata.shape.n_attributes, metadata.reading.attribute_cols),
            ("--value-cols", events.values, metadata.shape.n_values, metadata.reading.value_cols),
        ):
            if len(given) != n_fitted:
                fitted_with = f"{option} {names}" if names else f"no {option}"
                raise UserError(f"the model was fitted with {fitted_with}; name as many, in that order, or fit again")
        timed = metadata.timed and events.time is not None
        return cls(
            EventFlagger(
                scorer if timed or not metadata.timed else scorer.without_times(),
                flagger.calibration,
                list(events.values),
            ),
            events.attributes,
            timed,
            summary.explained_up_to(flagger.calibration, settings),
            Shown.of(events),
            rules,
            fitted.usual_shares if timed or not (fitted.usual_shares and fitted.usual_shares.by_date) else None,
            events.n_accepted > MOST_EVENTS_FOR_ALL_VALUES,
            carried_names(settings),
        )

    @property
    def no_flags(self) -> pa.Table:
        """The columns that it adds, with no rows."""
        return flag_schema(bool(self.rules)).empty_table()

    def __call__(
        self,
        rows: pa.Table,
        new: Histories,
        history: Histories,
        is_rare: np.ndarray,
        inputs: Callable[[np.ndarray], pa.Table],
    ) -> tuple[pa.Table, Findings]:
        """`rows` has the working columns of the events in `new`, and some are targets.

        `is_rare` marks the rows whose action was pooled in training. `inputs` gives the numbered rows as they came.
        """
        roles = numbers(rows, ROLE).astype(np.uint8)
        targets = np.flatnonzero(roles == TARGET)
        texts = {name: rows[own].take(targets) for name, own in self.attributes.items()}
        micros = new.times[targets]

        def first_rule(kinds: np.ndarray) -> np.ndarray:
            matches = [numbers(rows, f"{MATCHES}{number}")[targets] for number in range(len(self.rules))]
            return first_match(self.rules, matches, kinds, micros)

        def shown(chosen: np.ndarray) -> dict[str, pa.Array]:
            table = inputs(targets[chosen])
            return {"time": self.shown.time(table), "action": self.shown.text(table, "action")} | carried_of(
                table, self.carried
            )

        block = flag_block(
            self.flagger, history, new, roles, self.timed, self.cutoff, is_rare[targets], texts, first_rule
        )
        flags, marks, counts = block.flags, np.zeros((len(targets), 0), np.int64), Counts()
        if self.rules:
            notes = pa.array([rule.note for rule in self.rules], pa.string())
            flags = flags | {IGNORED_BY: notes.take(pa.array(block.rules, mask=block.rules < 0))}
        if self.usual_shares and len(later := np.flatnonzero(block.is_later & (block.rules < 0))):
            timelines = new.timelines()
            marks, owners = (
                marks_of(timelines, self.flagger.scorer.sources.get("value"))[targets],
                timelines.owners[targets],
            )

            def named(column: int, events: np.ndarray) -> dict[str, pa.Array]:
                found = shown(later[events])
                if column > len(texts):
                    value = size_names(column, marks[later[events], column])
                else:
                    value = [*texts.values()][column - 1].take(later[events]) if column else found["action"]
                return {"value": value.cast(pa.string()), "time": found["time"]}

            counts = Counts.of(self.usual_shares, marks[later], owners[later], micros[later], named, self.is_large)
        timing = Timing.of(micros, flags["p_value"], marks, self.shown.time_zone, self.flagger.scorer.complete)
        return pa.table(flags, self.no_flags.schema), Findings.of(
            block, timing, shown, self.cutoff, marks, counts, bool(self.shown.columns.get("time"))
        )
