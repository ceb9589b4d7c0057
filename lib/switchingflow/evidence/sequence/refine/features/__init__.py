"""The classifier's inputs, in named groups."""

import numpy as np

from switchingflow.evidence.sequence.refine.features import (
    action,
    attributes,
    company,
    edits,
    memory,
    owner,
    surroundings,
    timing,
)
from switchingflow.evidence.sequence.refine.features.base import Batch
from switchingflow.evidence.sequence.refine.tables import Tables

__all__ = ["OPTIONAL", "Batch", "basic_names", "names_for", "surprises_read"]

_audience, _walk, _step, _source = company.similarities
# The families that a fit may do without, each with the groups that read it. The costliest are tried first.
OPTIONAL = [
    [name for group in groups for name in group.names]
    for groups in (
        (edits.steps, edits.nearby),
        (company.pairs,),
        (_walk, surroundings.of_walk),
        (_step,),
        (_source,),
        (_audience, surroundings.of_audience),
        (edits.precedence, edits.nearby),
        (company.traits,),
        (company.in_phrases,),
        (edits.repeats,),
        (action.identity,),
    )
]


def names_for(tables: Tables) -> list[str]:
    """The features that a new classifier may use on a log of this shape."""
    shape = tables.shape
    groups = [edits.steps, edits.repeats, edits.precedence, edits.nearby]
    groups += [owner.impostors, owner.stretches, owner.impostor_around]
    if shape.complete:
        groups += [edits.make_up]
    if shape.pause:
        groups += [timing.gaps, timing.hour_habits, timing.pace, timing.sessions]
    names = [name for group in groups for name in group.names]
    for column in range(shape.n_attributes):
        names += attributes.NAMES[column]
        if not shape.complete:  # a case has no habits
            names += attributes.CHANGE_NAMES[column]
    return [*basic_names(len(tables.associations.identified)), *names]


def surprises_read(batch: Batch, wanted: np.ndarray) -> np.ndarray:
    """The targets whose surprise goes into a feature of a wanted one: those near it in its visit, and its session's."""
    reach, sizes = max(surroundings.RADII), np.diff(batch.visit_offsets)
    places = np.arange(len(wanted)) + reach * np.repeat(np.arange(len(sizes)), sizes)  # with visits out of reach
    is_read = np.searchsorted(places[wanted], places + reach, "right") > np.searchsorted(places[wanted], places - reach)
    if batch.tables.shape.pause:
        is_read |= np.isin(batch.sessions, batch.sessions[wanted])
    return is_read


def basic_names(n_identified: int) -> list[str]:
    """Those of every log. Some stored classifiers read exactly these, in this order, so the list never changes."""
    return [
        *surroundings.CORE,
        *("lift_within_32", "lift_beyond_32", "lift_within_128", "pooled"),
        *(f"any_{name}" for name in memory.SWITCHES),
        *memory.COUNTS,
        *company.pairs.names,
        *(name for group in company.similarities for name in group.names),
        *company.traits.names,
        *company.in_phrases.names,
        *surroundings.NAMES,
        *action.identity.names[:n_identified],
    ]
