"""Kernel speed on one core, as ratios against hmmlearn and across vocabulary sizes."""

import resource
import time
from collections.abc import Callable

import numpy as np
import threadpoolctl
from hmmlearn.hmm import CategoricalHMM

from switchingflow.data.corpus import LocalCorpus
from switchingflow.data.sequences import Timelines, offsets_of
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.evaluation import synthetic
from switchingflow.kernels.support import rng
from switchingflow.models.base import Training
from switchingflow.models.flow import smoothed as flow_smoothed
from switchingflow.models.flow.model import SwitchingFlow
from switchingflow.options import Settings

STATES, LENGTH, EVENTS = 30, 25, 1_000_000


def fastest(action: Callable[[], object], repeats: int = 3) -> float:
    """Seconds, after one call that loads kernels and builds tables."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times[1:])


def in_sequences(codes: np.ndarray) -> Timelines:
    n = len(codes) // LENGTH
    timelines = Timelines.of(offsets_of(np.full(n, LENGTH)), np.arange(n, dtype=np.uint64), codes[: n * LENGTH])
    return timelines.replace(actions=timelines.ids.astype(np.int32))


def fitted(log: Timelines, size: int) -> tuple[SwitchingFlow, Training]:
    vocabulary = Vocabulary(np.arange(size), np.arange(size).astype(object), np.bincount(log.actions, None, size + 1))
    training = Training(LocalCorpus([log.for_fitting()]), vocabulary, Settings(environments=STATES, sweeps=20))
    return SwitchingFlow.fit(training), training


def pinterest_codes() -> np.ndarray:
    """The first 25 events of generated users who have that many."""
    log = synthetic.events(np.arange(330_000), 330_000, 0.0, 0).select(["user", "action"]).to_pandas()
    by_user = log.groupby("user", sort=False)
    log = log[(by_user.cumcount() < LENGTH) & (by_user.action.transform("size") >= LENGTH)]
    return log.action.map({name: i for i, name in enumerate(synthetic.CATEGORIES)}).to_numpy()


def topical_codes(n_events: int, size: int, seed: int) -> np.ndarray:
    """Zipf-popular actions in 50 topics, which change every ten events or so."""
    random = np.random.default_rng(seed)
    topics = random.integers(50, size=n_events)[np.cumsum(random.random(n_events) < 0.1)]
    weights = np.cumsum(1 / np.arange(1, size // 50 + 1))
    ranks = np.searchsorted(weights, random.random(n_events) * weights[-1])
    return np.random.default_rng(0).permutation(size)[topics * (size // 50) + ranks]


def against_hmmlearn() -> None:
    codes, size = pinterest_codes(), len(synthetic.CATEGORIES)
    log, unseen = in_sequences(codes[:EVENTS]), in_sequences(codes[EVENTS : EVENTS + 100_000])
    model, training = fitted(log, size)

    [block] = training.corpus.blocks
    keys = np.roll(block.actions, 1).astype(np.int64) * (size + 1) + block.actions
    row_targets = np.zeros(block.rows.max() + 1, np.int64)
    row_targets[block.rows] = keys % (size + 1)
    shape = (len(row_targets), size + 1, 32)
    counts = flow_smoothed.count_block(block, block.states[:, 0].copy(), shape)

    def sweep() -> None:
        """All of it: the model's update, the draws, and counting them."""
        shared = flow_smoothed.conditionals(
            counts, row_targets, model.parameters, training.vocabulary.gamma, rng.salt(0, "bench")
        )
        flow_smoothed.sweep_block(block, (shared, 0))

    peer = CategoricalHMM(STATES, n_features=size, n_iter=1, implementation="scaling", random_state=0)
    some = codes[:100_000, None]
    peer.fit(some, [LENGTH] * (len(some) // LENGTH))
    peer.init_params = ""
    theirs, ours = (
        len(some) / fastest(lambda: peer.fit(some, [LENGTH] * (len(some) // LENGTH))),
        EVENTS / fastest(sweep, 8),
    )
    print(f"Gibbs sweep against an EM iteration: {ours / theirs:.0f}x ({ours:,.0f} and {theirs:,.0f} events/s)")

    def rescore() -> None:
        """One call for all of a place's replacements, so that hmmlearn's checks per call do not count against it."""
        for place in (3, 12, 21):
            variants = np.tile(codes[:LENGTH], (size, 1))
            variants[:, place] = np.arange(size)
            peer.score(variants.reshape(-1, 1), [LENGTH] * size)

    theirs, ours = 3 / fastest(rescore), unseen.n_events / fastest(lambda: model.assess(unseen, size, 0))
    print(f"Algorithm 1 against replace-and-rescore: {ours / theirs:,.0f}x ({ours:,.0f} and {theirs:,.1f} events/s)")


def across_vocabularies() -> None:
    seconds = []
    for size in (1000, 100_000):
        model, _ = fitted(in_sequences(topical_codes(2 * EVENTS, size, 1)), size)
        unseen = in_sequences(topical_codes(100_000, size, 2))
        seconds.append(fastest(lambda model=model, unseen=unseen: model.assess(unseen, 500, 0), 2) / unseen.n_events)
    print(
        f"scoring at 100,000 actions against 1,000: {seconds[1] / seconds[0]:.2f}x "
        f"({seconds[1] * 1e6:.1f} and {seconds[0] * 1e6:.1f} us/event)"
    )


if __name__ == "__main__":
    with threadpoolctl.threadpool_limits(1):
        against_hmmlearn()
        across_vocabularies()
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB")
