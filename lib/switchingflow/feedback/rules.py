"""Rules for events that are known to be harmless. They hide flags, and change no score or p-value."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from switchingflow.errors import UserError
from switchingflow.io.tables.columns import PREFIX
from switchingflow.io.times import dates
from switchingflow.kinds import KINDS

MATCHES = PREFIX + "matches"  # and a rule's number: a bit for each kind at which the row meets its condition
KIND_OF_BIT = (None, *KINDS)  # an event that is not flagged has none
ALL_KINDS = 2 ** len(KIND_OF_BIT) - 1
KEYS = ("note", "where", "kind", "from", "until")
MOST_RULES = 100  # each is a column of every row
NEVER = np.iinfo(np.int64)


class Rule(NamedTuple):
    note: str
    where: str | None
    kinds: int = ALL_KINDS  # bits
    start: int = NEVER.min  # microseconds
    end: int = NEVER.max  # not included

    @property
    def has_period(self) -> bool:
        return (self.start, self.end) != (NEVER.min, NEVER.max)

    def may_name(self, column: str) -> bool:
        return column.casefold() in (self.where or "").casefold()


def _instant(value: Any, zone: str, is_end: bool) -> int:
    """A day as the end of a period is included."""
    text = value.isoformat() if isinstance(value, datetime.date) else str(value).strip()
    if not re.match(r"\d{4}-\d\d-\d\d", text) or dates.microseconds(text, "ymd", zone) is None:
        raise ValueError(f"{text!r} is not a date such as 2026-01-31, or a time such as 2026-01-31 18:00")
    if is_end and len(text) == len("2026-01-31"):
        text = str(datetime.date.fromisoformat(text) + datetime.timedelta(days=1))
    return int(dates.microseconds(text, "ymd", zone) or 0)


def _rule(given: Any, number: int, zone: str) -> Rule:
    if not isinstance(given, Mapping):
        raise ValueError(f"it must have some of the keys {', '.join(KEYS)}")
    for key in (key for key in given if key not in KEYS):
        raise ValueError(f"{key!r} is not one of {', '.join(KEYS)}")
    given = {key: value for key, value in given.items() if value is not None}
    if not given.keys() - {"note"}:
        raise ValueError("it has no condition, kind or period, and would hide every flag")
    kinds = given.get("kind", [])
    kinds = [each.strip() for each in (kinds.split(",") if isinstance(kinds, str) else map(str, kinds))]
    for kind in (kind for kind in kinds if kind not in KINDS):
        raise ValueError(f"{kind!r} is not one of the kinds {', '.join(KINDS)}")
    rule = Rule(
        str(given.get("note", f"rule {number}")),
        str(given["where"]) if "where" in given else None,
        sum(1 << KIND_OF_BIT.index(kind) for kind in set(kinds)) or ALL_KINDS,
        _instant(given["from"], zone, False) if "from" in given else NEVER.min,
        _instant(given["until"], zone, True) if "until" in given else NEVER.max,
    )
    if rule.start >= rule.end:
        raise ValueError("its period ends before it begins")
    return rule


def parsed(given: Any, name: str, zone: str) -> list[Rule]:
    """From a list of mappings, as YAML or a Python caller gives it."""
    given = given.get("rules", given) if isinstance(given, Mapping) else given
    if not isinstance(given := given or [], list | tuple) or len(given) > MOST_RULES:
        raise UserError(f"{name} must be a list of up to {MOST_RULES} rules, each with a `where` and a `note`")
    rules: list[Rule] = []
    for number, each in enumerate(given, 1):
        try:
            rule = _rule(each, number, zone)
        except (ValueError, TypeError) as error:
            raise UserError(f"rule {number} of {name} has a mistake: {error}") from None
        is_taken = any(rule.note == other.note for other in rules)
        rules.append(rule._replace(note=f"{rule.note} (rule {number})") if is_taken else rule)
    return rules


def from_file(content: bytes, name: str, zone: str) -> list[Rule]:
    import yaml  # executors need not have it

    try:
        return parsed(yaml.safe_load(content), name, zone)
    except (yaml.YAMLError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise error if isinstance(error, UserError) else UserError(f"{name} is not valid YAML: {cause}") from None


def first_match(
    rules: Sequence[Rule], matches: Sequence[np.ndarray], kinds: np.ndarray, micros: np.ndarray
) -> np.ndarray:
    """The number of each event's first rule, or -1. `kinds` has their numbers, and 0 where there is none."""
    found = np.full(len(kinds), -1, np.int8)
    for number, (rule, bits) in reversed(list(enumerate(zip(rules, matches)))):
        found[((bits & rule.kinds) >> kinds & 1 == 1) & (micros >= rule.start) & (micros < rule.end)] = number
    return found
