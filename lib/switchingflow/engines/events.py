"""A log that has been read: what commands may ask of it, whichever engine holds its rows."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import pyarrow as pa

from switchingflow.engines.platform import has_spark
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.feedback.rules import MATCHES, Rule
from switchingflow.io.events import BaseEvents
from switchingflow.phases.detect.outputs import Names
from switchingflow.store.tables import Table


class Events(BaseEvents):
    @abstractmethod
    def for_training(self) -> Self:
        """The rows that --train-where picks."""

    @abstractmethod
    def for_scoring(self) -> Self:
        """The rows to score, and those that are only their context."""

    @abstractmethod
    def accepted_rows(self) -> Table:
        """The usable rows, with the input's columns."""

    @abstractmethod
    def rejected_rows(self) -> Table:
        """The others, with their `reason` and `raw` text."""

    @abstractmethod
    def ordered(self, users: Sequence[str] | None = None, most: int | None = None) -> pa.Table:
        """The working columns of the usable rows, by user and in order.

        Of these users only; or, with `most`, of whole users drawn by their keys for about that many events.
        """

    @abstractmethod
    def split(self, share: float, whole_users: bool) -> tuple[Self, Self]:
        """The earlier events, and this share of each user's last ones or of the users."""

    @abstractmethod
    def with_matches(self, rule: Rule, kind_column: str, name: str) -> Self:
        """With a working column of this name: the bits of the kinds at which each row meets the rule's condition."""

    def with_rules(self, rules: Sequence[Rule], names: Names) -> tuple[Self, list[Rule]]:
        """The events with the rules' matches and a warning of each rule that cannot be applied, and those that can."""
        events, applied, warnings = self, list[Rule](), list[str]()
        for rule in rules:
            try:
                if rule.has_period and events.time is None:
                    raise UserError("it has a period, and the input has no times")
                events = events.with_matches(rule, names.added["kind"], f"{MATCHES}{len(applied)}")
                applied.append(rule)
            except UserError as error:
                if isinstance(error, NeedsSpark) and has_spark():
                    raise
                needs = ", which only Spark can handle" * isinstance(error, NeedsSpark)
                warnings.append(f"the rule {rule.note!r} cannot be applied, so it hides nothing: {error}{needs}")
        return dataclasses.replace(events, warnings=events.warnings + warnings), applied
