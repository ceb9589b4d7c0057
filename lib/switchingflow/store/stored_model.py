"""All that a model folder holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.calibration.reference import Calibration
from switchingflow.data.histories import Histories
from switchingflow.evidence.weights import Weights
from switchingflow.io.tables.table import Table
from switchingflow.phases.detect.detecting import EventFlagger
from switchingflow.phases.fit.fitting import Fitted
from switchingflow.store.history import Widths, from_table


@dataclass(frozen=True)
class StoredModel:
    fitted: Fitted
    history: Table  # one row per user
    rare_actions: Table | None  # the ids of the pooled actions: they are rare, but not new
    calibration: Calibration | None = None
    verdicts: dict[str, Any] | None = None  # what the summary says of those that it was reweighed by
    reviewed: Table | None = None  # like the history: the training rows of users with verdicts, none left out

    def with_weights(self, weights: Weights | None, verdicts: dict[str, Any] | None) -> StoredModel:
        fitted = self.fitted
        weights = weights and weights.without(set(weights.sources) - fitted.scorer.sources.keys())
        scorer, holdout = (each and replace(each, weights=weights) for each in (fitted.scorer, fitted.holdout_scorer))
        assert scorer
        return replace(self, fitted=replace(fitted, scorer=scorer, holdout_scorer=holdout), verdicts=verdicts)

    @property
    def verdict_warnings(self) -> list[str]:
        told, faults = self.verdicts or {}, {"unmatched": "match no event", "contradictory": "contradict each other"}
        counts = ((told[key], how) for key, how in faults.items() if told.get(key))
        return [f"{n:,} of {told['given']:,} verdicts {how}, and were not used" for n, how in counts]

    @property
    def widths(self) -> Widths:
        shape = self.fitted.metadata.shape
        return Widths(self.fitted.in_sample.states.shape[1], shape.n_attributes, shape.n_values)

    @property
    def flagger(self) -> EventFlagger:
        assert self.calibration
        return EventFlagger(self.fitted.scorer, self.calibration, self.fitted.metadata.reading.values)

    def histories(self, users: pa.Array) -> Callable[[pa.Array], Histories]:
        """Reads these users' rows of the history once. The result unpacks those of any of them, in the order asked."""
        stored = self.history.rows_of(pa.table({"user": users}))
        known, parts = stored["user"].combine_chunks().cast(pa.string()), stored.to_batches()
        starts = np.cumsum([0, *map(len, parts)])

        def of(wanted: pa.Array) -> Histories:
            places = pc.index_in(known, wanted)
            rows = np.flatnonzero(places.is_valid().to_numpy(zero_copy_only=False))
            own = np.split(rows, np.searchsorted(rows, starts[1:-1]))
            table = pa.Table.from_batches([p.take(r - at) for p, r, at in zip(parts, own, starts)], stored.schema)
            chosen = np.full(len(wanted), -1)
            chosen[places.drop_null().to_numpy()] = np.arange(len(rows))
            return from_table(table, self.widths).select(chosen)

        return of
