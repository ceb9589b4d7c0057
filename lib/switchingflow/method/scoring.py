"""Phase C as both engines ask for it: a block of users' rows in, their flag columns and findings out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from switchingflow.data.histories import Histories
from switchingflow.data.rows import numbers
from switchingflow.data.sequences import TARGET
from switchingflow.errors import UserError
from switchingflow.io.columns import ROLE
from switchingflow.io.events import BaseEvents
from switchingflow.method import summary
from switchingflow.method.detecting import EventFlagger
from switchingflow.method.findings import Findings
from switchingflow.method.fitting import Fitted
from switchingflow.method.outputs import flag_block
from switchingflow.method.shown import Shown
from switchingflow.options import DecisionSettings


class Scoring(NamedTuple):
    """What every block of one input is scored with."""

    flagger: EventFlagger
    attributes: dict[str, str]  # the working column of each
    widths: tuple[int, int]
    timed: bool
    cutoff: float  # no larger p-value can be flagged
    shown: Shown

    @classmethod
    def of(cls, fitted: Fitted, flagger: EventFlagger, events: BaseEvents, settings: DecisionSettings) -> Scoring:
        metadata = fitted.metadata
        if len(events.attributes) != metadata.shape.n_attributes:
            fitted_with = metadata.reading.attribute_cols
            fitted_with = f"--attribute-cols {fitted_with}" if fitted_with else "no --attribute-cols"
            raise UserError(f"the model was fitted with {fitted_with}; name as many, in that order, or fit again")
        return cls(
            flagger,
            events.attributes,
            fitted.widths,
            metadata.timed and events.time is not None,
            summary.explained_up_to(flagger.calibration, settings),
            Shown.of(events),
        )

    def __call__(
        self,
        rows: pa.Table,
        new: Histories,
        history: Histories,
        is_rare: np.ndarray,
        inputs: Callable[[np.ndarray], pa.Table],
    ) -> tuple[dict[str, Any], Findings]:
        """`rows` has the working columns of the events in `new`, and some are targets.

        `is_rare` marks the rows whose action was pooled in training. `inputs` gives the numbered rows as they came.
        """
        roles = numbers(rows, ROLE).astype(np.uint8)
        targets = np.flatnonzero(roles == TARGET)
        texts = {name: rows[own].take(targets) for name, own in self.attributes.items()}
        block = flag_block(self.flagger, history, new, roles, self.timed, self.cutoff, is_rare[targets], texts)

        def shown(chosen: np.ndarray) -> dict[str, pa.Array]:
            table = inputs(targets[chosen])
            return {"time": self.shown.time(table), "action": self.shown.text(table, "action")}

        return block.flags, Findings.of(block, new.times[targets], shown, self.cutoff)
