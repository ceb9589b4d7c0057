"""Recurrent language models: a simple RNN and an LSTM, trained by truncated BPTT."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from switchingflow.data.sequences import Sequences, Timelines, offsets_of
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.kernels.support import rng
from switchingflow.models.base import nearby_actions
from switchingflow.models.neural.training import PADDING, WIDTH, Network, NeuralModel

HORIZON = 3  # following events on which a replacement's effect is computed
LEAD, WARM_UP = 64, 4
FLAT_SOFTMAX = 400
ROWS_AT_ONCE, N_LIKELY = 2048, 24
State = list[Tensor]


class Recurrent(Network):
    """The output is factored into a class of actions of like popularity, then an action in the class.

    That makes each probability cost the square root of the vocabulary. Input and output share one embedding.
    """

    members: Tensor
    class_of: Tensor
    slot_of: Tensor
    log_gamma: Tensor

    def __init__(self, vocabulary: Vocabulary, window: int, gated: bool) -> None:
        super().__init__()
        size, self.gated, self.row_length, self.row_lead = vocabulary.size, gated, window, WARM_UP
        per_class = size if size <= FLAT_SOFTMAX else math.isqrt(size) + 1
        ranked = np.argsort(-vocabulary.counts, kind="stable")
        places = np.argsort(ranked)
        members = np.pad(ranked, (0, -size % per_class), constant_values=PADDING).reshape(-1, per_class)
        tables = {"members": members, "class_of": places // per_class, "slot_of": places % per_class}
        for name, values in (tables | {"log_gamma": np.log(vocabulary.gamma).astype(np.float32)}).items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.embedding = nn.Embedding(size, WIDTH)
        nn.init.normal_(self.embedding.weight, std=0.1)
        self.action_lift = nn.Parameter(torch.zeros(size))
        self.opening = nn.Parameter(torch.zeros(WIDTH))
        self.cell: Any = (nn.LSTM if gated else nn.RNN)(WIDTH, WIDTH, batch_first=True)
        self.dropout = nn.Dropout(0.2)
        self.query = nn.Linear(WIDTH, WIDTH)
        self.class_query = nn.Linear(WIDTH, len(members))

    def tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """By class: its actions' vectors [classes, width, members] and biases, and the log of its popularity."""
        popularity = self.log_gamma[self.members].masked_fill(self.members == PADDING, -1e9)
        vectors = self.embedding(self.members.clamp(min=0)).transpose(1, 2)
        return vectors, popularity + self.action_lift[self.members], popularity.logsumexp(1)

    def class_log_probabilities(self, hidden: Tensor, tables: tuple[Tensor, ...]) -> Tensor:
        return (self.class_query(hidden) + tables[2]).log_softmax(-1)

    def log_probability(self, hidden: Tensor, actions: Tensor, tables: tuple[Tensor, ...]) -> Tensor:
        """hidden is [n, k, width] and actions [n]; the result is [n, k]."""
        classes, queries = self.class_of[actions], self.query(hidden)
        order = classes.argsort(stable=True)
        present, counts = classes[order].unique_consecutive(return_counts=True)
        vectors, biases = tables[0].unbind(), tables[1].unbind()
        parts = [
            (part @ vectors[c] + biases[c]) for c, part in zip(present.tolist(), queries[order].split(counts.tolist()))
        ]
        within = torch.cat(parts).log_softmax(-1)[torch.arange(len(actions)), :, self.slot_of[actions][order]]
        return (
            within[order.argsort()]
            + self.class_log_probabilities(hidden, tables)[torch.arange(len(actions)), :, classes]
        )

    def every_log_probability(self, hidden: Tensor, tables: tuple[Tensor, ...]) -> Tensor:
        """[n, actions]."""
        within = (torch.einsum("nw,cwm->ncm", self.query(hidden), tables[0]) + tables[1]).log_softmax(-1)
        return (within + self.class_log_probabilities(hidden, tables)[:, :, None])[:, self.class_of, self.slot_of]

    def forward(self, rows: Tensor) -> tuple[Tensor, int]:
        # A row that opens its sequence starts with padding; it moves left so that the state starts at the opening.
        skipped = (rows[:, :WARM_UP] == PADDING).sum(1, keepdim=True)
        places = torch.arange(rows.shape[1]) + skipped
        rows = nn.functional.pad(rows, (0, WARM_UP), value=PADDING).gather(1, places)
        scored = (rows != PADDING) & (places >= WARM_UP)
        inputs = torch.cat([self.opening.expand(len(rows), 1, WIDTH), self.embedding(rows[:, :-1].clamp(min=0))], 1)
        hidden = self.dropout(self.cell(self.dropout(inputs))[0][scored])
        return -self.log_probability(hidden[:, None], rows[scored], self.tables()).sum(), int(scored.sum())

    def gate_inputs(self, vectors: Tensor) -> Tensor:
        return vectors @ self.cell.weight_ih_l0.T + (self.cell.bias_ih_l0 + self.cell.bias_hh_l0)

    def step(self, gate_inputs: Tensor, state: State) -> State:
        """One step of the cell; the inputs and the state broadcast against each other."""
        gates = gate_inputs + state[0] @ self.cell.weight_hh_l0.T
        if not self.gated:
            return [gates.tanh_()]
        gates[..., 2 * WIDTH : 3 * WIDTH] *= 2  # tanh(x) = 2 sigmoid(2x) - 1, so one pass serves all four gates
        entry, keep, value, show = gates.sigmoid_().chunk(4, -1)
        memory = torch.addcmul(keep * state[1], entry, 2 * value - 1)
        return [show * memory.tanh(), memory]

    def first_state(self, n: int) -> State:
        return self.step(self.gate_inputs(self.opening), [torch.zeros(n, WIDTH)] * (1 + self.gated))


class Rnn(NeuralModel):
    default_window = 12
    gated: ClassVar[bool] = False

    @classmethod
    def build(cls, vocabulary: Vocabulary, window: int) -> Recurrent:
        return Recurrent(vocabulary, window, cls.gated)

    def _states_before(self, chains: Timelines, inputs: Tensor) -> State:
        """The state before each event. It is computed once, and every candidate for that place starts from it."""
        order = np.argsort(-chains.lengths, kind="stable")
        starts, lengths, actions = (
            chains.offsets[:-1][order],
            chains.lengths[order],
            torch.from_numpy(chains.actions).long(),
        )
        state = self.network.first_state(len(chains))
        before = [torch.empty(chains.n_events, WIDTH) for _ in state]
        for i in range(lengths.max(initial=0)):
            events = torch.from_numpy(starts[lengths > i] + i)
            state = [part[: len(events)] for part in state]
            for stored, part in zip(before, state):
                stored[events] = part
            state = self.network.step(inputs[actions[events]], state)
        return before

    @torch.no_grad()
    def shortlist(self, timelines: Timelines) -> np.ndarray:
        network, chains = self.network, timelines.chains(LEAD)
        hidden = self._states_before(chains, network.gate_inputs(network.embedding.weight))[0][chains.targets]
        tables, n = network.tables(), min(N_LIKELY, self.vocabulary.size)
        likely = [network.every_log_probability(part, tables).topk(n).indices for part in hidden.split(128)]
        return np.hstack([nearby_actions(timelines), torch.cat(likely).int().numpy()])

    @torch.no_grad()
    def score_replacements(self, timelines: Timelines, candidates: np.ndarray) -> np.ndarray:
        network, chains = self.network, timelines.chains(LEAD)
        inputs, tables = network.gate_inputs(network.embedding.weight), network.tables()
        before, actions = self._states_before(chains, inputs), torch.from_numpy(chains.actions).long()
        targets, ends = (
            torch.from_numpy(chains.targets),
            torch.from_numpy(chains.offsets[chains.owners[chains.targets] + 1]),
        )
        out, size = torch.empty(candidates.shape), max(ROWS_AT_ONCE // max(candidates.shape[1], 1), 1)
        for rows in torch.arange(len(targets)).split(size):
            at, tried = targets[rows], torch.from_numpy(candidates[rows.numpy()]).long()
            scores = network.every_log_probability(before[0][at], tables).gather(1, tried)
            state, given = [part[at][:, None] for part in before], inputs[tried]
            for ahead in range(1, HORIZON + 1):
                state = network.step(given, state)
                following = actions[(at + ahead).clamp(max=len(actions) - 1)]
                scores += network.log_probability(state[0], following, tables) * (at + ahead < ends[rows])[:, None]
                given = inputs[following][:, None]
            out[rows] = scores
        return out.numpy()

    @torch.no_grad()
    def simulate(self, users: Sequences, lengths: np.ndarray, salt: np.uint64) -> np.ndarray:
        network, offsets = self.network, offsets_of(lengths)
        inputs, tables = network.gate_inputs(network.embedding.weight), network.tables()
        out, active, state = np.empty(offsets[-1], np.int32), np.arange(len(users)), network.first_state(len(users))

        def drawn(log_weights: Tensor, index: int) -> Tensor:
            draws = torch.from_numpy(rng.uniforms(users.keys[active], np.full(len(active), index), salt))
            cumulative = log_weights.double().softmax(1).cumsum(1)
            return (cumulative < draws[:, None] * cumulative[:, -1:]).sum(1)

        for i in range(lengths.max(initial=0)):
            going = lengths[active] > i
            active, state = active[going], [part[going] for part in state]
            classes = drawn(network.class_log_probabilities(state[0], tables), 2 * i)
            within = torch.einsum("nw,nwm->nm", network.query(state[0]), tables[0][classes]) + tables[1][classes]
            actions = network.members[classes, drawn(within, 2 * i + 1)]
            out[offsets[active] + i], state = actions.numpy(), network.step(inputs[actions], state)
        return out


class Lstm(Rnn):
    default_window = 28
    gated = True
