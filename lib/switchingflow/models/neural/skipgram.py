"""Skip-gram with negative sampling, made generative: the next action comes from one of the B before it.

Against unigram noise the embeddings learn P(j | i) proportional to gamma_j exp(u_i . v_j). Nearer actions are
likelier to be the source, in the proportions of word2vec's shrinking window.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from switchingflow.data.sequences import Sequences, Timelines, offsets_of
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.kernels.support import rng
from switchingflow.models.neural.training import PADDING, WIDTH, Network, NeuralModel

NEGATIVES, SHARED_NOISE = 5, 48
CELLS_AT_ONCE = 2_000_000


class Embeddings(Network):
    noise: Tensor
    nearness: Tensor

    def __init__(self, vocabulary: Vocabulary, window: int) -> None:
        super().__init__()
        self.row_length, self.row_lead = 16, window
        self.sources, self.contexts = nn.Embedding(vocabulary.size, WIDTH), nn.Embedding(vocabulary.size, WIDTH)
        nn.init.normal_(self.sources.weight, std=0.05)
        nn.init.normal_(self.contexts.weight, std=0.05)
        self.register_buffer("noise", torch.tensor(vocabulary.gamma).cumsum(0), persistent=False)
        self.register_buffer("nearness", torch.arange(window, 0, -1) / window, persistent=False)

    def forward(self, rows: Tensor) -> tuple[Tensor, int]:
        present, window = rows != PADDING, self.row_lead
        sources, contexts = self.sources(rows.clamp(min=0)), self.contexts(rows.clamp(min=0))
        places = torch.arange(rows.shape[1])
        distance = (places[:, None] - places).abs()
        # A pair belongs to the row that holds its later event, and is trained in both directions.
        owned = (distance > 0) & (distance <= window) & (torch.maximum(places[:, None], places) >= window)
        weights = self.nearness[(distance - 1).clamp(0, window - 1)] * owned * present[:, :, None] * present[:, None, :]
        shift = np.log(NEGATIVES)
        loss = (weights * nn.functional.softplus(shift - sources @ contexts.transpose(1, 2))).sum()
        draws = (
            torch.rand(SHARED_NOISE) if self.training else (torch.arange(8 * SHARED_NOISE) + 0.5) / (8 * SHARED_NOISE)
        )
        noise = self.contexts(torch.searchsorted(self.noise[:-1], draws.double()))
        loss += NEGATIVES * (weights.sum(2) * nn.functional.softplus(sources @ noise.T - shift).mean(2)).sum()
        return loss / (2 * self.nearness.sum()), int(present[:, window:].sum())


class Skipgram(NeuralModel):
    default_window = 6

    @classmethod
    def build(cls, vocabulary: Vocabulary, window: int) -> Embeddings:
        return Embeddings(vocabulary, window)

    @cached_property
    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """u and v, each extended so that u_i . v_j is log P(j | i), and the weight of each distance."""
        sources, contexts = self.network.sources.weight.detach(), self.network.contexts.weight.detach()
        log_gamma, ones = torch.tensor(np.log(self.vocabulary.gamma), dtype=torch.float32), torch.ones(len(sources))
        totals = torch.cat(
            [(part @ contexts.T + log_gamma).logsumexp(1) for part in sources.split(CELLS_AT_ONCE // len(sources) + 1)]
        )
        return (
            torch.column_stack([sources, -totals, ones]),
            torch.column_stack([contexts, ones, log_gamma]),
            self.network.nearness,
        )

    def score_replacements(self, timelines: Timelines, candidates: np.ndarray) -> np.ndarray:
        (sources, contexts, nearness), window, chains = self._tables, self.window, timelines.chains(self.window)
        owners = chains.owners[chains.targets][:, None]
        events = chains.targets[:, None] + np.arange(-window, window + 1)
        inside = (events >= chains.offsets[owners]) & (events < chains.offsets[owners + 1])
        around, present = torch.from_numpy(chains.actions[events * inside]).long(), torch.from_numpy(inside)
        # weights[a, b]: the weight of place a as the source of place b, where the target is place `window`.
        distance = torch.arange(2 * window + 1) - torch.arange(2 * window + 1)[:, None]
        weights = nearness[(distance - 1).clamp(0, window - 1)] * ((distance > 0) & (distance <= window))
        fixed = weights[:, window + 1 :] * (torch.arange(2 * window + 1) != window)[:, None]
        gamma, out = torch.from_numpy(self.vocabulary.gamma).float(), torch.empty(candidates.shape)
        for rows in torch.arange(len(around)).split(CELLS_AT_ONCE // (WIDTH * max(candidates.shape[1], 1)) + 1):
            tried, known, here = torch.from_numpy(candidates[rows.numpy()]).long(), around[rows], present[rows]
            from_known, later = sources[known], contexts[known[:, window + 1 :]].transpose(1, 2)
            into = (contexts[tried] @ from_known[:, :window].transpose(1, 2)).exp() @ (
                weights[:window, window] * here[:, :window]
            )[:, :, None]
            into = torch.where(here[:, window - 1 : window], into[:, :, 0], gamma[tried])
            by_others = ((from_known @ later).exp() * fixed * here[:, :, None]).sum(1, keepdim=True)
            onward = (by_others + (sources[tried] @ later).exp() * nearness + 1e-37).log()
            out[rows] = (into + 1e-37).log() + (onward * here[:, None, window + 1 :]).sum(2)
        return out.numpy()

    def simulate(self, users: Sequences, lengths: np.ndarray, salt: np.uint64) -> np.ndarray:
        (sources, contexts, nearness), offsets = self._tables, offsets_of(lengths)
        out = np.empty(offsets[-1], np.int32)
        for i in range(lengths.max(initial=0)):
            everyone = np.flatnonzero(lengths > i)
            for active in np.array_split(everyone, len(everyone) * len(sources) // CELLS_AT_ONCE + 1):
                which, what = (
                    rng.uniforms(users.keys[active], np.full(len(active), 2 * i + k), salt) for k in range(2)
                )
                if i:
                    reach = nearness[:i].double().cumsum(0).numpy()
                    source = out[offsets[active] + i - 1 - np.searchsorted(reach, which * reach[-1])]
                    cumulative = (
                        (sources[torch.from_numpy(source).long()] @ contexts.T).exp().double().cumsum(1).numpy()
                    )
                else:
                    cumulative = np.cumsum(self.vocabulary.gamma)[None]
                out[offsets[active] + i] = (cumulative < what[:, None] * cumulative[:, -1:]).sum(axis=1)
        return out
