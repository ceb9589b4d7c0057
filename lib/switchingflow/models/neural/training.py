"""What the torch models share: streamed data-parallel training with early stopping, and weights as arrays."""

from __future__ import annotations

import contextlib
import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import distributed, nn

from switchingflow.data.sequences import Sequences, Timelines
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.limits import check_model_size
from switchingflow.models.base import NullModel, Training

WIDTH = 64
MAX_EPOCHS, EPOCHS_PER_CHECKPOINT, PATIENCE = 10, 5, 2
LEARNING_RATE, DECAY, BATCH_EVENTS, FEWEST_STEPS = 0.015, 0.75, 2048, 60
SHUFFLE_ROWS = 50_000
PADDING = -1


def as_rows(block: Sequences, length: int, lead: int) -> np.ndarray:
    """[rows, lead + length]: each sequence in runs of `length`, after the `lead` events before each run."""
    pieces = block.pieces(length)
    firsts = pieces.offsets[:-1, None]
    events = firsts + np.arange(-lead, length)
    inside = (events >= block.offsets[block.owners[firsts]]) & (events < pieces.offsets[1:, None])
    return np.where(inside, block.actions[events * inside], PADDING).astype(np.int32)


class Network(nn.Module):
    """forward(rows) gives the summed loss of the rows, and how many events it covers."""

    row_length: int
    row_lead: int


class NeuralModel(NullModel):
    calibration_events = 10_000
    default_window: ClassVar[int]

    def __init__(self, vocabulary: Vocabulary, window: np.ndarray, **weights: np.ndarray) -> None:
        super().__init__(vocabulary)
        self.window, self.network = int(window), self.build(vocabulary, int(window)).eval()
        if weights:
            self.network.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})

    @classmethod
    @abstractmethod
    def build(cls, vocabulary: Vocabulary, window: int) -> Any:
        """A Network with fresh weights."""

    def save(self) -> dict[str, np.ndarray]:
        return {"window": np.array(self.window)} | {
            name: values.numpy() for name, values in self.network.state_dict().items()
        }

    def describe(self) -> dict[str, float]:
        return {"window": self.window}

    @classmethod
    def fit(cls, training: Training) -> Self:
        settings, vocabulary = training.settings, training.vocabulary
        check_model_size(32 * WIDTH * vocabulary.size)
        with torch.random.fork_rng():
            torch.manual_seed(settings.seed)
            model = cls(vocabulary, np.array(settings.window or cls.default_window))
        length, lead = model.network.row_length, model.network.row_lead
        validation = None if training.validation is None else _validation_rows(training.validation, length, lead)
        last = settings.sweeps or MAX_EPOCHS
        progress = training.corpus.resume() or {"done": 0, "trace": [], **model.save()}
        done, training.trace = progress.pop("done"), progress.pop("trace")
        model = cls(vocabulary, **progress)
        while done < last:
            epochs = range(done, min(done + EPOCHS_PER_CHECKPOINT, last))
            job = (model, validation, epochs, settings.seed, [point["log_likelihood"] for point in training.trace])
            model, fits = training.corpus.train_in_parallel(lambda block, _: as_rows(block, length, lead), _train, job)
            for number, fit in enumerate(fits[done:], done + 1):
                training.report(number, fit, last)
            done = epochs.stop if len(fits) == epochs.stop else last
            training.corpus.checkpoint({"done": done, "trace": training.trace, **model.save()})
        if validation is not None:
            # Later fits have nothing to stop on, so they train for as long as served this one.
            best = 1 + int(np.argmax([point["log_likelihood"] for point in training.trace]))
            training.settings = settings.replace(sweeps=best)
        return model


def _validation_rows(validation: Timelines, length: int, lead: int) -> np.ndarray:
    return as_rows(validation.thinned(30_000).chains(8), length, lead)


def _batches(
    stream: Callable[[], Iterator[np.ndarray]], size: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Shuffled within a bounded buffer."""
    buffer: list[np.ndarray] = []
    chunks = stream()
    while True:
        chunk = next(chunks, None)
        if chunk is not None:
            buffer.append(chunk)
        if buffer and (chunk is None or sum(map(len, buffer)) >= SHUFFLE_ROWS):
            rows, buffer = random.permutation(np.vstack(buffer)), []
            yield from (rows[start : start + size] for start in range(0, len(rows), size))
        if chunk is None:
            return


def _total(values: list[float]) -> list[float]:
    """Summed over the training processes."""
    totals = torch.tensor(values, dtype=torch.float64)
    if distributed.is_initialized():
        distributed.all_reduce(totals)
    return totals.tolist()


def _train(stream: Callable[[], Iterator[np.ndarray]], job: tuple[Any, ...]) -> tuple[NeuralModel, list[float]]:
    """Returns the best epoch's model, and every epoch's log-likelihood per event (held out, if there are such rows)."""
    model, validation, epochs, seed, fits = job
    network, parallel = model.network, distributed.is_initialized()
    rank, n_processes = (distributed.get_rank(), distributed.get_world_size()) if parallel else (0, 1)
    torch.manual_seed(seed + 1000 * rank + epochs.start)
    random = np.random.default_rng([seed, rank, epochs.start])
    wrapped = nn.parallel.DistributedDataParallel(network, broadcast_buffers=False) if parallel else network
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    sizes = np.sum([np.array([len(rows), (rows[:, network.row_lead :] != PADDING).sum()]) for rows in stream()], axis=0)
    n_rows, n_events = _total(sizes.tolist())
    batch_rows = max(int(min(BATCH_EVENTS * n_rows / n_events, n_rows / FEWEST_STEPS) / n_processes), 1)

    best = copy.deepcopy(network.state_dict())
    for epoch in epochs:
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * DECAY**epoch
        network.train()
        loss_sum = covered = 0.0
        # Processes may have different numbers of batches; join lets the first to finish wait for the rest.
        with wrapped.join() if parallel else contextlib.nullcontext():
            for rows in _batches(stream, batch_rows, random):
                loss, n = wrapped(torch.from_numpy(rows).long())
                optimiser.zero_grad()
                (loss / max(n, 1)).backward()
                nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimiser.step()
                loss_sum, covered = loss_sum + loss.item(), covered + n
        network.eval()
        if validation is not None:
            with torch.no_grad():
                parts = [
                    network(rows)
                    for rows in torch.from_numpy(validation[rank::n_processes]).long().split(256)
                    if len(rows)
                ]
            loss_sum, covered = sum(float(loss) for loss, _ in parts), sum(n for _, n in parts)
        loss_sum, covered = _total([loss_sum, covered])
        fits.append(-loss_sum / max(covered, 1))
        if validation is None or fits[-1] >= max(fits):
            best = copy.deepcopy(network.state_dict())
        elif len(fits) - 1 - int(np.argmax(fits)) >= PATIENCE:
            break
    network.load_state_dict(best)
    return model, fits
