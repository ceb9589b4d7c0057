"""The null-model interface. A model supplies four methods; Algorithm 1 is built on them here."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from switchingflow import progress
from switchingflow.data.corpus import Corpus, LocalCorpus
from switchingflow.data.sequences import NOT_IN_HISTORY, Sequences, Timelines
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.kernels.support import rng
from switchingflow.models.states import collect_states
from switchingflow.options import FitSettings

N_EXPECTED = 3  # actions that a flag names as likelier
N_POPULAR = 32  # actions that are on every shortlist, since they hold much of the probability anywhere
TIE = 1e-4  # log-likelihoods this close differ only by float32 rounding
BATCH_CANDIDATES = 2_000_000  # scored at once, which bounds the memory


class Assessment(NamedTuple):
    """One element per target."""

    surprise: np.ndarray  # minus the log of lift; higher is more anomalous
    rank_p_value: np.ndarray
    environment: np.ndarray  # -1 where the model has none


@dataclass
class Training:
    """What a model is fitted from. One that keeps a state per event leaves those in `corpus`.

    Attributes
    ----------
    corpus : Corpus
        Blocks of `Sequences`. corpus.total(f, shared) sums f(block, shared) over the executors.
    vocabulary : Vocabulary
        The codes of the actions.
    settings : FitSettings
        The model options.

    Examples
    --------
    >>> def count_events(training: Training) -> int:
    ...     return training.corpus.total(lambda block, _: len(block.actions))
    """

    corpus: Corpus  # blocks of Sequences, none empty or longer than MAX_PIECE
    vocabulary: Vocabulary
    settings: FitSettings
    validation: Timelines | None = None  # users' histories, with targets that the corpus does not hold
    previous: Any = None  # this model as fitted without the held-out events; the corpus carries its states
    stage: str = ""  # names the fit in progress messages; unnamed fits are silent
    trace: list[dict[str, Any]] = field(default_factory=list)

    def report(self, sweep: int, log_likelihood: float, last: int | None = None) -> None:
        """Shows and stores the log-likelihood per event after a sweep; `last` is the most there will be."""
        self.trace.append({"stage": self.stage, "sweep": sweep, "log_likelihood": float(log_likelihood)})
        if self.stage:
            progress.sweep(self.stage, sweep, last or self.settings.sweeps or sweep + 1, log_likelihood)

    def is_flat(self, span: int, tolerance: float) -> bool:
        """Whether the last `span` sweeps gained less than this share of the log-likelihood."""
        values = [point["log_likelihood"] for point in self.trace]
        return len(values) > span and values[-1] - values[-1 - span] <= tolerance * abs(values[-1])

    def tune(self, model: type[NullModel], options: Sequence[dict[str, Any]], **fixed: Any) -> None:
        """Completes the settings by the options under which a fit to the validation histories predicts best."""
        open_options = [
            {name: value for name, value in each.items() if getattr(self.settings, name) is None} for each in options
        ]
        choices = [each for i, each in enumerate(open_options) if each not in open_options[:i]]
        if len(choices) > 1 and self.validation is not None:
            candidates = [self.settings.replace(**each | fixed) for each in choices]
            scores = self.corpus.each(_try_settings, candidates, (model, self.vocabulary, self.validation))
            choices = [choices[int(np.argmax(scores))]]
            progress.log.info("%s: chose %s on held-out events", self.stage, choices[0])
        self.settings = self.settings.replace(**choices[0])


def _try_settings(settings: FitSettings, shared: tuple[type[NullModel], Vocabulary, Timelines]) -> float:
    kind, vocabulary, validation = shared
    known = validation.history_index != NOT_IN_HISTORY
    if known.sum() < len(validation.targets):  # cases have no histories to fit, so two in three stand in
        known |= validation.owners % 3 > 0
        validation = validation.aimed_at(validation.is_target & ~known)
    if not known.any():
        return 0.0
    # A long user can have several windows; here each is a user of its own.
    keys = validation.keys + (np.arange(len(validation), dtype=np.uint64) << np.uint64(32))
    validation = validation.replace(
        keys=keys, history_index=np.where(known, validation.positions, NOT_IN_HISTORY).astype(np.int32)
    )
    training = Training(LocalCorpus([validation.where(known).for_fitting()]), vocabulary, settings)
    model = kind.fit(training)
    return model.held_out_fit(collect_states(training.corpus, validation))


class NullModel(ABC):
    """A generative model of action sequences: subclass it, and pass --model package.module:Class.

    A model supplies `fit`, `score_replacements`, `simulate` and `save`; docs/models.md describes each.

    Parameters
    ----------
    vocabulary : Vocabulary
        The codes of the actions.

    Examples
    --------
    >>> sorted(NullModel.__abstractmethods__)
    ['fit', 'save', 'score_replacements', 'simulate']
    """

    # True if scores need no cross-fitting: the model takes an in-sample event out, or cannot memorise one.
    leaves_events_out: ClassVar[bool] = False
    # Set by detectors with a statistic of their own, thresholded on simulation alone: why they flag an event.
    baseline_reason: ClassVar[str] = ""
    # How many events the model can afford to score for one null distribution.
    calibration_events: ClassVar[int] = 100_000

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary

    @classmethod
    @abstractmethod
    def fit(cls, training: Training) -> Self:
        """Learns from training.corpus."""

    @abstractmethod
    def score_replacements(self, timelines: Timelines, candidates: np.ndarray) -> np.ndarray:
        """[targets, n]: log P(sequence with the target replaced by the candidate), up to a constant per target."""

    @abstractmethod
    def simulate(self, users: Sequences, lengths: np.ndarray, salt: np.uint64) -> np.ndarray:
        """New sequences of these lengths, one per user, as flat int32 codes; a function of the keys and the salt."""

    @abstractmethod
    def save(self) -> dict[str, np.ndarray]:
        """The fitted state as named numeric arrays."""

    @classmethod
    def load(cls, vocabulary: Vocabulary, arrays: dict[str, np.ndarray]) -> Self:
        """The inverse of `save`; by default the arrays are the constructor's keyword arguments."""
        return cls(vocabulary, **arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        # Executors get the saved state and derive their own look-up tables.
        return type(self).load, (self.vocabulary, self.save())

    def describe(self) -> dict[str, float]:
        """The settings that the fit chose, for the summary."""
        return {}

    def environments(self, timelines: Timelines) -> np.ndarray:
        """The most probable environment of each target."""
        return np.full(len(timelines.targets), -1, np.int32)

    def environment_actions(self) -> np.ndarray | None:
        """[environments, actions]: each environment's distribution over actions, if the model has any."""
        return None

    def held_out_fit(self, validation: Timelines) -> float:
        """The mean log lift of the targets: their conditional likelihood, up to a constant."""
        targets = validation.targets
        spread = validation.aimed_at(targets[:: len(targets) // 10_000 + 1])
        return -float(self.surprise(spread, seed=0).mean())

    def surprise(self, timelines: Timelines, seed: int) -> np.ndarray:
        """Minus the log of lift, where the rank is not needed."""
        return self.assess(timelines, 64, seed).surprise

    def assess(self, timelines: Timelines, samples: int, seed: int, fresh_candidates: bool = False) -> Assessment:
        """Algorithm 1 and lift for every target. Without `fresh_candidates`, targets share a few samples of actions."""
        size = min(samples, self.vocabulary.n_candidates)
        batches = timelines.batches(max(BATCH_CANDIDATES // size, 1), timelines.count(timelines.is_target))
        parts = [self._assess_batch(batch, size, seed, fresh_candidates) for batch in batches]
        return Assessment(*map(np.concatenate, zip(*parts)))

    def _assess_batch(self, timelines: Timelines, size: int, seed: int, fresh_candidates: bool = False) -> Assessment:
        n, log_gamma = self.vocabulary.n_candidates, np.log(self.vocabulary.gamma)
        observed = timelines.actions[timelines.targets][:, None]
        panel = ((panel_starts(timelines, n, size, seed)[:, None] + np.arange(size)) % n).astype(np.int32)
        if fresh_candidates and size < n:
            panel = drawn_candidates(timelines, n, size, seed)
        likely = np.sort(self.shortlist(timelines), axis=1) if size < n else panel[:, :0]
        scores = self.score_replacements(timelines, np.hstack([observed, panel, likely])).astype(np.float64)
        scores -= scores.max(axis=1, keepdims=True)
        own, in_panel, in_likely = scores[:, :1], scores[:, 1 : size + 1], scores[:, size + 1 :]

        others = panel != observed
        if size < n:
            others[:, -1] &= ~others.all(axis=1)  # the observed action is one of the T
        below = others & (in_panel - log_gamma[panel] <= own - log_gamma[observed] + TIE)
        ranks = (below.sum(axis=1) + 1) / (others.sum(axis=1) + 1)

        # The shortlist holds most of the probability and is summed exactly; the panel stands for the other actions.
        distinct = (likely != observed) & (np.diff(likely, axis=1, prepend=-1) != 0)
        sampled = panel != observed
        for column in likely.T:
            sampled &= panel != column[:, None]
        weight = (n - distinct.sum(axis=1) - (observed[:, 0] < n)) / np.maximum(sampled.sum(axis=1), 1)
        total = np.exp(own[:, 0]) + (np.exp(in_likely) * distinct).sum(axis=1)
        total += weight * (np.exp(in_panel) * sampled).sum(axis=1)
        surprise = np.log(total) - own[:, 0] + log_gamma[observed[:, 0]]
        return Assessment(surprise, ranks, self.environments(timelines))

    def shortlist(self, timelines: Timelines) -> np.ndarray:
        """[targets, n]: actions likely to fit each place, perhaps repeated: popular ones, and the neighbours."""
        popular = np.append(self.vocabulary.by_popularity[:N_POPULAR], np.int32(self.vocabulary.pooled))
        return np.hstack([np.tile(popular, (len(timelines.targets), 1)), nearby_actions(timelines)])

    def assess_some(
        self, timelines: Timelines, samples: int, seed: int, fresh: bool, ranked: np.ndarray, needed: np.ndarray
    ) -> Assessment:
        """As `assess`, but only the `needed` targets must have a surprise, and only the `ranked` among those a rank."""
        return self.assess(timelines, samples, seed, fresh)

    def expected(self, timelines: Timelines) -> np.ndarray:
        """[targets, 3]: the likeliest other actions in each place, best first, padded with -1."""
        candidates = np.sort(self.shortlist(timelines), axis=1)
        scores = self.score_replacements(timelines, candidates).astype(np.float64)
        useless = (candidates == timelines.actions[timelines.targets][:, None]) | (candidates == self.vocabulary.pooled)
        useless |= np.diff(candidates, axis=1, prepend=-1) == 0
        best = np.argsort(np.where(useless, np.inf, -scores), axis=1, kind="stable")[:, :N_EXPECTED]
        return np.take_along_axis(np.where(useless, -1, candidates), best, axis=1)


def nearby_actions(timelines: Timelines) -> np.ndarray:
    targets = timelines.targets
    owners = timelines.owners[targets][:, None]
    nearby = targets[:, None] + np.array([-6, -5, -4, -3, -2, -1, 1, 2, 3, 4])
    return timelines.actions[np.clip(nearby, timelines.offsets[owners], timelines.offsets[owners + 1] - 1)]


def drawn_candidates(timelines: Timelines, n_candidates: int, size: int, seed: int) -> np.ndarray:
    """[targets, size]: for each target a sample of its own, uniform and without replacement."""
    targets = timelines.targets
    keys, places = timelines.keys[timelines.owners[targets]], timelines.positions[targets]
    return rng.samples(keys, places, n_candidates, size, rng.salt(seed, "candidates"))


def panel_starts(timelines: Timelines, n_candidates: int, size: int, seed: int) -> np.ndarray:
    """Where each target's run of `size` candidate codes begins.

    Codes are in random order, so a run is a sample without replacement. Targets share a few runs, which keeps
    the candidates' rows in cache.
    """
    targets = timelines.targets
    owners = timelines.owners[targets]
    draws = rng.uniforms(timelines.keys[owners], targets - timelines.offsets[owners], rng.salt(seed, "panel"))
    return (draws * -(-n_candidates // size)).astype(np.int64) * size
