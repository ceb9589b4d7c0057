"""The sources of evidence, by name. Each folder here is one, and `combining.py` makes one score of them."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from switchingflow.errors import UserError

if TYPE_CHECKING:
    from switchingflow.evidence.source import Source

# Those that stand beside the sequence. Stored models use these names.
BUILT_IN = {
    "flood": "switchingflow.evidence.floods.source:Floods",
    "value": "switchingflow.evidence.values.source:Values",
    "return": "switchingflow.evidence.returns.source:Returns",
    "steps": "switchingflow.evidence.steps.source:Steps",
    "switch": "switchingflow.evidence.switches.source:Switches",
    "account": "switchingflow.evidence.accounts.source:Accounts",
}


def source_class(name: str) -> type[Source]:
    """A built-in source, or a user's own given as package.module:Class."""
    module, _, attribute = BUILT_IN.get(name, name).partition(":")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(f"cannot import the source {name!r}, which should be package.module:Class: {error}") from error
    if not (isinstance(found, type) and issubclass(found, importlib.import_module(f"{__name__}.source").Source)):
        raise UserError(f"the source {name!r} is not a subclass of switchingflow.Source")
    return found
