"""Scores one block of users, on any engine. It gives their flag columns, and what the other tables are made of."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from switchingflow.data.histories import Histories
from switchingflow.data.rows import histories_of, numbers
from switchingflow.data.sequences import TARGET
from switchingflow.errors import UserError
from switchingflow.feedback.rules import MATCHES, Rule, first_match
from switchingflow.finders.finder import Block, Finder
from switchingflow.findings import summary
from switchingflow.findings.block import BlockResult, Timing
from switchingflow.findings.incidents import CARRIED
from switchingflow.findings.passes import Kept
from switchingflow.findings.shown import Shown
from switchingflow.io.tables.columns import ROLE
from switchingflow.io.tables.fields import field, find_column
from switchingflow.io.tables.ids import as_text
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
    finders: Sequence[Finder]
    n_in_input: int
    carried: dict[str, str]  # what each column of --carry-cols is called in the incidents

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        flagger: EventFlagger,
        events: Events,
        settings: DecisionSettings,
        rules: Sequence[Rule],
        carried: dict[str, str],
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
            [finder for finder in fitted.finders.values() if timed or not finder.needs_times],
            events.n_accepted,
            carried,
        )

    @property
    def no_flags(self) -> pa.Table:
        """Returns the columns that it adds, with no rows."""
        return flag_schema(bool(self.rules)).empty_table()

    def __call__(
        self,
        rows: pa.Table,
        history_of: Callable[[Histories], Histories],
        is_rare: np.ndarray,
        inputs: Callable[[np.ndarray], pa.Table],
    ) -> tuple[pa.Table, Kept]:
        """`rows` has the working columns of whole users, in order. `history_of` gives what is stored of those users.

        `is_rare` marks the rows whose action was pooled in training. `inputs` gives the numbered rows as they came.
        """
        new, roles = histories_of(rows), numbers(rows, ROLE).astype(np.uint8)
        targets = np.flatnonzero(roles == TARGET)
        texts, micros = {name: rows[own].take(targets) for name, own in self.attributes.items()}, new.times[targets]

        def first_rule(kinds: np.ndarray) -> np.ndarray:
            matches = [numbers(rows, f"{MATCHES}{number}")[targets] for number in range(len(self.rules))]
            return first_match(self.rules, matches, kinds, micros)

        def shown(chosen: np.ndarray) -> dict[str, pa.Array]:
            table = inputs(targets[chosen])
            return {"time": self.shown.time(table), "action": self.shown.text(table, "action")} | self._carried(table)

        def counted(later: np.ndarray) -> tuple[tuple[Any, ...], np.ndarray]:
            block = Block(new, targets, later, texts, shown, self.flagger.scorer.sources, self.n_in_input)
            found = [finder.count(block) for finder in self.finders]
            keys = [np.zeros((len(targets), 0), np.int64), *(each.keys for each in found if each.keys is not None)]
            return tuple(each.total for each in found), np.hstack(keys)

        if not len(targets):
            return self.no_flags, (None, counted(targets)[0])
        block = flag_block(
            self.flagger, history_of(new), new, roles, self.timed, self.cutoff, is_rare[targets], texts, first_rule
        )
        flags, (counts, keys) = block.flags, counted(np.flatnonzero(block.is_later & (block.rules < 0)))
        if self.rules:
            notes = pa.array([rule.note for rule in self.rules], pa.string())
            flags = flags | {IGNORED_BY: notes.take(pa.array(block.rules, mask=block.rules < 0))}
        timing = Timing.of(micros, flags["p_value"], keys, self.shown.time_zone, self.flagger.scorer.complete)
        result = BlockResult.of(block, timing, shown, self.cutoff, keys, bool(self.shown.columns.get("time")))
        return pa.table(flags, self.no_flags.schema), (result, counts)

    def _carried(self, rows: pa.Table) -> dict[str, pa.Array]:
        """Returns the text of the carried columns as one column, if there are any."""
        texts = [
            as_text(field(rows, find_column(rows, name, "carry_cols")), True).cast(pa.string()) for name in self.carried
        ]
        return {CARRIED: pa.StructArray.from_arrays(texts, list(self.carried.values()))} if texts else {}
