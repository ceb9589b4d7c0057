"""The classifier's inputs, in named groups."""

from switchingflow.refine.associations import Associations
from switchingflow.refine.features import action, attributes, company, edits, memory, owner, surroundings, timing
from switchingflow.refine.features.base import Batch
from switchingflow.refine.tables import Tables

__all__ = ["Batch", "format_1_names", "names_for"]


def names_for(tables: Tables) -> list[str]:
    """The features that a new classifier may use on a log of this shape."""
    groups = [edits.steps, edits.repeats, edits.precedence, edits.nearby, owner.impostors, owner.stretches]
    groups += [owner.impostor_around]
    groups += [edits.make_up] * tables.shape.complete + [
        timing.gaps,
        timing.hour_habits,
        timing.pace,
        timing.sessions,
    ] * bool(tables.shape.pause)
    names = [
        name
        for each in (*(group.names for group in groups), *attributes.NAMES[: tables.shape.n_attributes])
        for name in each
    ]
    return [*format_1_names(tables.associations), *names]


def format_1_names(associations: Associations) -> list[str]:
    """Format 1 stores no names; its classifiers read these, in this order."""
    return [
        *surroundings.CORE,
        *("lift_within_32", "lift_beyond_32", "lift_within_128", "pooled"),
        *(f"any_{name}" for name in memory.SWITCHES),
        *memory.COUNTS,
        *company.pairs.names,
        *(name for group in company.similarities for name in group.names),
        *company.traits.names,
        *company.in_phrases.names,
        *surroundings.surroundings.names,
        *action.identity.names[: len(associations.identified)],
    ]
