"""What every finder does, and the table of findings. The rest of the product knows finders only as these."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pyarrow as pa

from switchingflow.data.histories import Histories
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.evidence.source import Source
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.options import DecisionSettings
from switchingflow.reading.events import Events

# A finding that names a `change` is a cause that many users share. It has the columns of the changes table too, and
# may explain flags. Any other becomes an incident. Both sorts may raise alerts.
FINDING_COLUMNS = {
    "kind": pa.string(),
    "user": pa.string(),  # null if it is about many
    "p_value": pa.float64(),
    "n_tests": pa.int64(),  # how many such p-values of single users a day brings
    "reason": pa.string(),
    "action": pa.string(),
    "start": pa.int64(),  # in microseconds
    "end": pa.int64(),
    "began_in_context": pa.bool_(),
    "change": pa.string(),
    "key": pa.int64(),  # it explains the events that have this among their `Counted.keys`
}
CHANGE_COLUMNS = {
    "column": pa.string(),
    "value": pa.string(),
    "direction": pa.string(),
    "users": pa.int64(),
    "events": pa.int64(),
    "expected": pa.float64(),
    "first_time": pa.null(),  # it takes the type of the input's own column, as in the incidents
    "p_value": pa.float64(),
}
NO_FINDINGS = pa.schema(FINDING_COLUMNS | CHANGE_COLUMNS).empty_table()


def change_name(change: Mapping[str, Any]) -> str:
    """Names a row of the changes table, as incidents and alerts point to it."""
    value = "null" if change["value"] is None else f"'{change['value']}'"
    return f"{'more' if change['direction'] == 'rise' else 'less'} {change['column']} {value}"


def changes_among(findings: pa.Table) -> pa.Table:
    return findings.filter(findings["change"].is_valid())


def eventless_among(findings: pa.Table) -> pa.Table:
    return findings.filter(findings["change"].is_null())


class Block(NamedTuple):
    """Some users' events in an input, with their context. It may have no targets."""

    events: Histories
    targets: np.ndarray  # the numbers of the events that are scored
    later: np.ndarray  # the numbers, among the targets, of those after the training log that no rule ignores
    attributes: Mapping[str, pa.Array]  # the text of each, at the targets
    shown: Callable[[np.ndarray], dict[str, pa.Array]]  # gives the numbered targets' `time` and `action` as written
    sources: Mapping[str, Source]
    n_in_input: int  # the targets of all blocks


class Counted(NamedTuple):
    total: Any  # those of blocks must add up in any order, by `counts.add`
    keys: np.ndarray | None = None  # [targets, any number], by which a finding can point to the events it explains


class Input(NamedTuple):
    """What is known of a scored input as a whole, and of the model."""

    events: Events
    settings: DecisionSettings
    vocabulary: Vocabulary
    common_values: list[list[str]]  # of each attribute in the training log


@dataclass(frozen=True)
class Finder(ABC):
    """Looks for what no single event shows. It counts during the one scoring pass, and concludes from the sum.

    Like a source, it is a frozen dataclass whose fields are stored.
    """

    kind: ClassVar[str]  # of its findings

    @classmethod
    @abstractmethod
    def fit(cls, log: TrainingLog, sources: Mapping[str, Source]) -> Self | None:
        """Returns None if it has nothing to look for in such a log."""

    @property
    @abstractmethod
    def needs_times(self) -> bool:
        """Says whether to leave it out where an input has no times."""

    @abstractmethod
    def nothing(self) -> Any:
        """Returns the total of no events."""

    @abstractmethod
    def count(self, block: Block) -> Counted: ...

    @abstractmethod
    def conclude(self, total: Any, whole: Input) -> pa.Table:
        """Returns the findings, the most serious first. Columns that it leaves out are null."""
