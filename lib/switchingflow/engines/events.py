"""A log that has been read: what commands may ask of it, whichever engine holds its rows."""

from __future__ import annotations

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.engines.platform import has_spark
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.feedback.rules import MATCHES, Rule
from switchingflow.io.conditions.filtering import check_rule
from switchingflow.io.events import BaseEvents
from switchingflow.io.tables.columns import free_name
from switchingflow.io.tables.texts import whole
from switchingflow.io.templates import advice
from switchingflow.io.templates.masking import shapes_of
from switchingflow.io.templates.mining import MOST_SHAPES, Templates
from switchingflow.io.text import patterns
from switchingflow.phases.detect.outputs import Names
from switchingflow.store.tables import Table

Rewrite = Callable[[pa.Array], pa.Array]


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
    def latest_time(self) -> int | None:
        """The largest parsed time of the usable rows."""

    @abstractmethod
    def split(self, share: float, whole_users: bool) -> tuple[Self, Self]:
        """The earlier events, and this share of each user's last ones or of the users."""

    @abstractmethod
    def with_matches(self, rule: Rule, kind_column: str, name: str) -> Self:
        """With a working column of this name: the bits of the kinds at which each row meets the rule's condition."""

    @abstractmethod
    def action_counts(self, rewrite: Rewrite | None, most: int, rarest: bool = False) -> pa.Table:
        """The `text` and `count` of the commonest or rarest actions, after `rewrite`. Ties go by the text's hash."""

    @abstractmethod
    def _with_actions(self, name: str, rewrite: Rewrite) -> Self:
        """With the actions rewritten, and in a further column of this name."""

    def with_learned_templates(self) -> Self:
        """For a fit. Without --templates, the events as they are."""
        if not self.settings.templates or self.templates:
            return self
        if mask := self.settings.template_mask:
            patterns.check(mask, "--template-mask")
        shapes = self.action_counts(functools.partial(shapes_of, mask=mask), MOST_SHAPES)
        counts = dict(zip(shapes["text"].to_pylist(), shapes["count"].to_pylist()))
        return self.with_templates(Templates.learn(counts, mask))

    def with_templates(self, templates: Templates | None) -> Self:
        """With a model's templates as the actions. Without --templates, the events as they are."""
        if not self.settings.templates or self.templates:
            return self
        if templates is None or templates.mask != self.settings.template_mask:
            other = "another --template-mask" if templates else "no --templates"
            raise UserError(f"the model was fitted with {other}; fit again to change that")
        name = free_name("template", "action_", self.columns)
        events, columns, derived = self._with_actions(name, templates), [*self.columns, name], (*self.derived, name)
        return dataclasses.replace(events, action=name, templates=templates, columns=columns, derived=derived)

    def advice_on_templates(self, rare_share: float) -> list[str]:
        """`rare_share` is the share of the events whose actions were too rare to learn from."""
        if self.templates or rare_share < advice.LEAST_SHARE:
            return []
        rare = self.action_counts(None, advice.SAMPLE_ACTIONS, rarest=True)
        return advice.advice(
            whole(rare.filter(pc.equal(rare["count"], rare["count"][0]))["text"]), rare_share, self.action
        )

    def with_rules(self, rules: Sequence[Rule], names: Names) -> tuple[Self, list[Rule]]:
        """The events with the rules' matches and a warning of each rule that cannot be applied, and those that can."""
        events, applied, warnings = self, list[Rule](), list[str]()
        for rule in rules:
            try:
                if rule.has_period and events.time is None:
                    raise UserError("it has a period, and the input has no times")
                if rule.where:
                    check_rule(rule.where)
                events = events.with_matches(rule, names.added["kind"], f"{MATCHES}{len(applied)}")
                applied.append(rule)
            except UserError as error:
                if isinstance(error, NeedsSpark) and has_spark():
                    raise
                needs = ", which only Spark can handle" * isinstance(error, NeedsSpark)
                warnings.append(f"the rule {rule.note!r} cannot be applied, so it hides nothing: {error}{needs}")
        if rules and not applied:  # the flags still have their column for rules, as on any other day
            events, applied = self.with_rules([Rule(rule.note, "false") for rule in rules], names)
        return dataclasses.replace(events, warnings=events.warnings + warnings), applied
