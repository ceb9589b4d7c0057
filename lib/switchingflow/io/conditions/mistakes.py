"""What is said of a condition that is wrong."""

from __future__ import annotations

from collections.abc import Sequence

from switchingflow.errors import UserError
from switchingflow.io.tables.columns import PREFIX
from switchingflow.options import flag

MOST_SHOWN = 300


class Mistake(Exception):
    """What is wrong with a condition, on either engine."""


def named(option: str, condition: str) -> str:
    """Shortens the condition, since one that a program wrote can be pages long."""
    shown = condition if len(condition) <= MOST_SHOWN else condition[:MOST_SHOWN] + "..."
    return f"{flag(option)} {shown!r}"


def refusal(option: str, condition: str, columns: Sequence[str], cause: str) -> UserError:
    names = ", ".join(name for name in columns if not name.startswith(PREFIX))
    return UserError(f"{named(option, condition)} is not a condition on the columns {names}: {cause}")
