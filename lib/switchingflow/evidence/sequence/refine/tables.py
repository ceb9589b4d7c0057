"""All that the features read of the training log."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from switchingflow.data.corpus import Workers
from switchingflow.data.sequences import Timelines
from switchingflow.data.shape import Shape
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.evidence.sequence.refine import associations
from switchingflow.evidence.sequence.refine.associations import Associations
from switchingflow.evidence.sequence.refine.contexts import ContextCounts
from switchingflow.evidence.sequence.refine.ownership import Ownership
from switchingflow.evidence.sequence.refine.precedence import Precedence
from switchingflow.evidence.sequence.refine.variants import Variants
from switchingflow.storing import by_key, flattened, from_keys, named, rebuilt, stored, under

PARTS = {"contexts": ContextCounts, "precedence": Precedence, "variants": Variants, "ownership": Ownership}


@stored("associations shape contexts precedence variants ownership")
@dataclass(frozen=True)
class Tables:
    associations: Associations
    shape: Shape
    contexts: ContextCounts | None = None
    precedence: Precedence | None = None
    variants: Variants | None = None  # of complete cases
    ownership: Ownership = dataclasses.field(default_factory=Ownership)

    def save(self) -> dict[str, np.ndarray]:
        arrays, parts = by_key(self.associations), by_key(self)
        for key in (each for each in PARTS if parts[each]):
            arrays |= named(key, flattened(parts[key]))
        return arrays

    @classmethod
    def load(cls, arrays: dict[str, np.ndarray], shape: Shape) -> Tables:
        parts: dict[str, Any] = {key: rebuilt(kind, own) for key, kind in PARTS.items() if (own := under(key, arrays))}
        return from_keys(cls, parts | {"associations": from_keys(Associations, arrays), "shape": shape})


def learn(
    workers: Workers,
    sample: Timelines,
    vocabulary: Vocabulary,
    holdout_vocabulary: Vocabulary,
    shape: Shape,
    rate: float,
    n_views: int,
    seed: int,
) -> Tables:
    """Each part is a task of its own. The classifier is trained in `holdout_vocabulary`."""
    popular = holdout_vocabulary.by_popularity[: associations.N_IDENTIFIED]
    identified, size = holdout_vocabulary.ids[popular], vocabulary.size

    def part(name: str | int, sample: Timelines) -> Any:
        match name:
            case "pairs":
                return associations.count(sample, identified, size)
            case "steps":
                variants = Variants.learn(sample) if shape.complete else None
                return ContextCounts.learn(sample, shape, size), Precedence.learn(sample, vocabulary), variants
        return associations.view(sample, int(name), len(identified), size, seed)

    counts, others, *views = workers.each(part, ["pairs", "steps", *range(n_views)], vocabulary.encode(sample))
    stacked = associations.View(*map(np.stack, zip(*views)))
    stacked.traits[:, vocabulary.codes(identified)] = 0
    parts = (*counts, *stacked, identified, holdout_vocabulary.gamma[popular], np.array(rate))
    return Tables(Associations(*parts), shape, *others)
