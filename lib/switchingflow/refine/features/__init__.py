"""The classifier's inputs, in named groups."""

from switchingflow.refine.associations import Associations
from switchingflow.refine.features import action, company, memory, surroundings
from switchingflow.refine.features.base import Batch

__all__ = ["Batch", "format_1_names"]


def format_1_names(associations: Associations) -> list[str]:
    """Format 1 stores no names; its classifiers read these, in this order."""
    return [
        *surroundings.CORE,
        *("lift_within_32", "lift_beyond_32", "lift_within_128", "pooled"),
        *(f"any_{name}" for name in memory.SWITCHES),
        *memory.COUNTS,
        *company.pairs.names,
        *company.likeness.names,
        *company.in_phrases.names,
        *surroundings.surroundings.names,
        *action.identity.names[: len(associations.identified)],
    ]
