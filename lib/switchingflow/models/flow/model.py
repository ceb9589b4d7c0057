"""A fitted SwitchingFlow model: Algorithm 1, lift and simulation, for both the default and the paper's form."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from switchingflow.data.sequences import Sequences, Timelines, offsets_of
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.kernels.flow import messages as flow_messages
from switchingflow.kernels.flow import replacements as flow_replacements
from switchingflow.kernels.flow import simulation as flow_simulation
from switchingflow.kernels.flow.messages import NEXT, OBSERVED, PREVIOUS, Flow, Messages, Sparse
from switchingflow.kernels.flow.replacements import STRIP
from switchingflow.kernels.support.simd import aligned_zeros, in_strips
from switchingflow.models.base import Assessment, NullModel, Training, panel_starts
from switchingflow.models.flow import paper as flow_paper
from switchingflow.models.flow import smoothed as flow_smoothed
from switchingflow.models.flow.counts import Parameters
from switchingflow.models.states import collect_states
from switchingflow.storing import by_key, from_keys

DENSE_BYTES = 100 * 2**20  # that a worker may spend on dense tables, which rank faster
BATCH_CELLS = 1_000_000  # targets times environments whose messages are held at once
CACHED_CELLS = 100_000  # that fit a core's second-level cache
HUB_CELLS = 8_000_000  # 32 MB for the two-step paths between the busiest actions
N_NEIGHBOURS = 6  # from each of three sources, as candidates for the three expected actions
TUNING_SWEEPS = 12  # a short chain is enough to compare settings
TUNING_EVENTS = 25_000  # every trial of a prior scores them again
LEAST_GAIN = 3e-4  # in log-likelihood an event; a smaller one is not worth another trial
TUNED_FACTORS = {"preference_mass": (4, 0.25), "smoothing": (0.5, 2), "q": (2, 0.5), "base_mass": (3, 1 / 3)}


class SwitchingFlow(NullModel):
    leaves_events_out = True

    def __init__(self, vocabulary: Vocabulary, parameters: Parameters) -> None:
        super().__init__(vocabulary)
        self.parameters = parameters

    @classmethod
    def fit(cls, training: Training) -> Self:
        sweeps = min(training.settings.sweeps or TUNING_SWEEPS, TUNING_SWEEPS)
        if training.settings.preset == "paper":
            training.tune(cls, flow_paper.GRID, sweeps=sweeps)
            return cls(training.vocabulary, flow_paper.fit(training))
        if training.previous:
            return cls(training.vocabulary, flow_smoothed.resume(training, training.previous.parameters))
        training.tune(cls, flow_smoothed.GRID, sweeps=sweeps)
        model = cls(training.vocabulary, flow_smoothed.fit(training))
        if training.validation is None:
            return model
        validation = collect_states(training.corpus, training.validation.thinned(TUNING_EVENTS))
        given = {"smoothing": training.settings.smoothing, "q": training.settings.jump_candidates}
        best, _ = model._tune_priors([name for name in TUNED_FACTORS if not given.get(name)], validation)
        return cls(training.vocabulary, model.parameters._replace(**best))

    def _tune_priors(self, names: list[str], validation: Timelines) -> tuple[dict[str, Any], float]:
        """One round of coordinate search on the targets' mean log-likelihood; the counts stay as sampled."""
        t = validation

        def fit_under(values: dict[str, Any]) -> float:
            candidate = SwitchingFlow(self.vocabulary, self.parameters._replace(**values))
            candidate._margins = self._margins
            return flow_messages.log_likelihood(
                candidate.flow, t.offsets, t.actions, t.states, t.history_index, t.roles
            )

        best: dict[str, Any] = {}
        best_fit = fit_under(best)
        for name in names:
            for factor in TUNED_FACTORS[name]:
                while name != "q" or best.get(name, self.parameters.q) * factor <= 1:
                    values = best | {name: best.get(name, getattr(self.parameters, name)) * factor}
                    fit = fit_under(values)
                    if not fit > best_fit + LEAST_GAIN:
                        break
                    best, best_fit = values, fit
                if name in best:
                    break
        return best, best_fit

    def save(self) -> dict[str, np.ndarray]:
        return {key: np.asarray(value) for key, value in by_key(self.parameters).items()}

    @classmethod
    def load(cls, vocabulary: Vocabulary, arrays: dict[str, np.ndarray]) -> Self:
        return cls(
            vocabulary, from_keys(Parameters, {key: each if each.ndim else each.item() for key, each in arrays.items()})
        )

    def describe(self) -> dict[str, float]:
        p = self.parameters
        return {"environments": p.n_environments, "smoothing": p.smoothing, "jump_candidates": p.q}

    def environments(self, timelines: Timelines) -> np.ndarray:
        return self._messages(timelines).environments

    def _messages(self, timelines: Timelines) -> Messages:
        t = timelines
        return Messages(*flow_messages.messages(self.flow, t.offsets, t.actions, t.states, t.history_index, t.roles))

    def score_replacements(self, timelines: Timelines, candidates: np.ndarray) -> np.ndarray:
        vectors, observed, triples, _ = self._messages(timelines)
        likelihoods = flow_replacements.listed(self.flow, vectors, triples, candidates)
        return np.log(np.where(candidates == triples[:, [OBSERVED]], observed[:, None], likelihoods))

    def assess(self, timelines: Timelines, samples: int, seed: int, fresh_candidates: bool = False) -> Assessment:
        every = np.ones(len(timelines.targets), bool)
        return self.assess_some(timelines, samples, seed, fresh_candidates, every, every)

    def assess_some(
        self, timelines: Timelines, samples: int, seed: int, fresh: bool, ranked: np.ndarray, needed: np.ndarray
    ) -> Assessment:
        size = min(samples, self.vocabulary.n_candidates)
        if fresh and size < self.vocabulary.n_candidates:
            return super().assess(timelines, samples, seed, True)._replace(surprise=self.surprise(timelines, seed))
        found, done = [], 0
        n_targets = timelines.count(timelines.is_target)
        for batch in timelines.batches(BATCH_CELLS // self.parameters.n_environments, n_targets):
            own = slice(done, done := done + len(batch.targets))
            found.append(self._assess_in_panels(batch, size, seed, ranked[own], needed[own]))
        return Assessment(*map(np.concatenate, zip(*found)))

    def surprise(self, timelines: Timelines, seed: int) -> np.ndarray:
        vectors, observed, triples, _ = self._messages(timelines)
        return self._surprise(self._sum_over_others(vectors, triples), observed, triples)

    def _surprise(self, rest: np.ndarray, observed: np.ndarray, triples: np.ndarray) -> np.ndarray:
        return np.log1p(rest / observed) + np.log(self.vocabulary.gamma[triples[:, OBSERVED]])

    def _assess_in_panels(
        self, timelines: Timelines, size: int, seed: int, ranked: np.ndarray, needed: np.ndarray
    ) -> Assessment:
        vectors, observed, triples, environments = self._messages(timelines)
        if not needed.all():
            vectors, observed, triples, ranked = (each[needed] for each in (vectors, observed, triples, ranked))
        n, inverse_gamma = self.vocabulary.n_candidates, (1 / self.vocabulary.gamma).astype(np.float32)
        if size == n and 8 * self.vocabulary.size**2 * self.parameters.n_environments <= DENSE_BYTES:
            tiles = triples[:, PREVIOUS] // (CACHED_CELLS // (STRIP * self.parameters.n_environments) + 1)
            order = np.lexsort((triples[:, PREVIOUS], triples[:, NEXT], tiles))
            ranks, rest = flow_replacements.rank_all(*self._dense, inverse_gamma, n, vectors, observed, triples, order)
        else:
            ranks, starts = np.ones(len(observed)), panel_starts(timelines, n, size, seed)[needed]
            order = np.flatnonzero(ranked)[np.argsort(starts[ranked], kind="stable")]
            panels, firsts = np.unique(starts[order], return_index=True)
            for start, chosen in zip(panels, np.split(order, firsts[1:])):
                flow_replacements.rank_in_panel(
                    self.flow,
                    self._predecessors,
                    inverse_gamma,
                    n,
                    start,
                    size,
                    vectors,
                    observed,
                    triples,
                    chosen,
                    ranks,
                )
            rest = self._sum_over_others(vectors, triples)
        found = Assessment(np.zeros(len(needed)), np.ones(len(needed)), environments)
        found.surprise[needed], found.rank_p_value[needed] = self._surprise(rest, observed, triples), ranks
        return found

    def _sum_over_others(self, vectors: np.ndarray, triples: np.ndarray) -> np.ndarray:
        p, n = triples[:, PREVIOUS], triples[:, NEXT]
        after, before = self.flow.successors.starts, self._predecessors.starts
        longer = np.where(after[p + 1] - after[p] < before[n + 1] - before[n], n + self.vocabulary.size, p)
        every = flow_replacements.sum_over_actions(
            self.flow, self._predecessors, *self._sums, vectors, triples, longer, np.argsort(longer)
        )
        own = flow_replacements.listed(self.flow, vectors, triples, triples[:, [OBSERVED]].copy())[:, 0]
        return np.maximum(every - own, 0)

    def held_out_fit(self, validation: Timelines) -> float:
        names = list(TUNED_FACTORS) if self.parameters.base_mass else []
        return self._tune_priors(names, validation.thinned(TUNING_EVENTS))[1]

    def shortlist(self, timelines: Timelines) -> np.ndarray:
        _, _, triples, environments = self._messages(timelines)
        after, before, typical = self._favourites
        likely = [after[triples[:, PREVIOUS]], before[triples[:, NEXT]], typical[environments]]
        return np.hstack([super().shortlist(timelines), *likely])

    def simulate(self, users: Sequences, lengths: np.ndarray, salt: np.uint64) -> np.ndarray:
        cumulative = np.ascontiguousarray(np.cumsum(self.flow.base, axis=0, dtype=np.float64).T)
        return flow_simulation.simulate(
            self.flow, cumulative, users.offsets, users.keys, users.states, offsets_of(lengths), salt
        )

    def environment_actions(self) -> np.ndarray:
        visits = (self.flow.departures + self.parameters.jump_targets).T + self.vocabulary.gamma
        return visits / visits.sum(axis=1, keepdims=True)

    @cached_property
    def _entries(self) -> tuple[np.ndarray, ...]:
        """Source, target, environment and mean count of each non-zero."""
        pairs, environments = np.divmod(self.parameters.cells, self.parameters.n_environments)
        sources, targets = np.divmod(pairs, self.vocabulary.size)
        return sources.astype(np.int32), targets.astype(np.int32), environments.astype(np.int16), self.parameters.counts

    def _by_action(self, actions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        shape = (self.vocabulary.size, self.parameters.n_environments)
        cells = actions.astype(np.int64) * shape[1] + self._entries[2]
        return np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape).astype(np.float32)

    @cached_property
    def _margins(self) -> tuple[Sparse, np.ndarray, np.ndarray]:
        """What `flow` needs that no prior changes: successors, departures and arrivals."""
        sources, targets, environments, counts = self._entries
        starts = offsets_of(np.bincount(sources, minlength=self.vocabulary.size))
        arrivals = self.parameters.jump_targets + self._by_action(targets, np.minimum(counts, 1))
        return Sparse(starts, targets, environments, counts), self._by_action(sources, counts), arrivals

    @cached_property
    def flow(self) -> Flow:
        p, (successors, departures, arrivals) = self.parameters, self._margins
        floor = (p.base_mass * self.vocabulary.gamma).astype(np.float32)
        if p.base_mass:
            scale = (1 / (arrivals.sum(axis=0, dtype=np.float64) + p.base_mass)).astype(np.float32)
            base = (arrivals + floor[:, None]) * scale
        else:
            scale, base = np.zeros(p.n_environments, np.float32), np.full(arrivals.shape, 1 / len(arrivals), np.float32)
        hazard, prior = (p.q * p.rho).astype(np.float32), (p.preference_mass * p.shares).astype(np.float32)
        return Flow(successors, departures, base, floor, scale, hazard, prior, np.float32(p.smoothing))

    @cached_property
    def _predecessors(self) -> Sparse:
        sources, targets, environments, counts = self._entries
        # Several times as fast as a stable argsort.
        order = np.sort(targets.astype(np.int64) << 32 | np.arange(len(targets))) & (2**32 - 1)
        starts = offsets_of(np.bincount(targets, minlength=self.vocabulary.size))
        return Sparse(starts, sources[order], environments[order], counts[order])

    @cached_property
    def _dense(self) -> tuple[np.ndarray, ...]:
        """The first three arguments of `rank_all`."""
        (sources, targets, environments, counts), flow = self._entries, self.flow
        scale, base = 1 / (flow.departures + flow.smoothing), in_strips(flow.base.T, STRIP)
        steps_from, steps_into = (aligned_zeros((len(scale), *base.shape)) for _ in range(2))
        steps_from[sources, targets // STRIP, environments, targets % STRIP] = counts
        np.multiply(in_strips(scale.T, STRIP), (flow.smoothing * flow.base)[:, None, :, None], out=steps_into)
        steps_into[targets, sources // STRIP, environments, sources % STRIP] += counts * scale[sources, environments]
        return steps_from, steps_into, base

    @cached_property
    def _sums(self) -> tuple[np.ndarray, ...]:
        """The tables of `sum_over_actions`."""
        (sources, targets, environments, counts), flow = self._entries, self.flow
        size, n_environments = flow.base.shape
        scale = 1 / (flow.departures + flow.smoothing)
        onward = counts * scale[targets, environments]
        sums = [
            self._by_action(sources, onward),
            self._by_action(targets, counts * (flow.base * scale)[sources, environments]),
        ]
        lengths = np.diff(flow.successors.starts) + np.diff(self._predecessors.starts)
        hubs = np.argsort(-lengths, kind="stable")[: int((HUB_CELLS / n_environments) ** 0.5)]
        numbers = np.full(size, -1, np.int32)
        numbers[hubs] = np.arange(len(hubs))
        paths = np.empty((len(hubs), len(hubs), n_environments), np.float32)
        leaving, entering = np.flatnonzero(numbers[sources] >= 0), np.flatnonzero(numbers[targets] >= 0)
        for z in range(n_environments):
            a, b = leaving[environments[leaving] == z], entering[environments[entering] == z]
            first = scipy.sparse.csr_array((onward[a], (numbers[sources[a]], targets[a])), (len(hubs), size))
            second = scipy.sparse.csr_array((counts[b], (sources[b], numbers[targets[b]])), (size, len(hubs)))
            paths[:, :, z] = (first @ second).toarray()
        return np.stack(sums), (flow.base * scale).sum(axis=0, dtype=np.float64).astype(np.float32), numbers, paths

    @cached_property
    def _favourites(self) -> tuple[np.ndarray, ...]:
        """The commonest actions after each action, before each action, and in each environment."""
        typical = np.argsort(-self.environment_actions(), axis=1, kind="stable")[:, :N_NEIGHBOURS].astype(np.int32)
        tables = (self.flow.successors, self._predecessors)
        return *(flow_replacements.commonest(table, N_NEIGHBOURS) for table in tables), typical
