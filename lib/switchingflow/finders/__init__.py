"""The finders, by name. Each folder here is one, and looks for what no single event shows."""

from switchingflow.finders.changes.finder import Changes
from switchingflow.finders.finder import Finder
from switchingflow.finders.silences.finder import Silences

# Stored models use these names.
BUILT_IN: dict[str, type[Finder]] = {"change": Changes, "silence": Silences}
