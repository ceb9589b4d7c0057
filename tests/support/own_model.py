"""A null model of your own: --model own_model:Bigram."""

import numpy as np

from switchingflow import NullModel


def count_steps(block, size):
    """Runs on executors. The extra row counts first actions."""
    previous = np.where(block.positions == 0, size, np.roll(block.actions, 1))
    return np.bincount(previous * size + block.actions, minlength=(size + 1) * size).reshape(size + 1, size)


class Bigram(NullModel):
    def __init__(self, vocabulary, steps):
        super().__init__(vocabulary)
        self.steps = steps

    @classmethod
    def fit(cls, training):
        counts = training.corpus.total(count_steps, training.vocabulary.size) + training.vocabulary.gamma
        return cls(training.vocabulary, counts / counts.sum(axis=1, keepdims=True))

    def score_replacements(self, timelines, candidates):
        chains = timelines.chains(lead=1)
        previous = np.where(chains.positions == 0, -1, np.roll(chains.actions, 1))[chains.targets, None]
        following = np.roll(chains.actions, -1)[chains.targets, None]
        is_last = np.roll(chains.positions == 0, -1)[chains.targets, None]
        return np.log(self.steps[previous, candidates] * np.where(is_last, 1, self.steps[candidates, following]))

    def simulate(self, users, lengths, salt):
        actions = []
        for key, length in zip(users.keys, lengths):
            action = -1
            for draw in np.random.default_rng([key, salt]).random(length):
                action = np.searchsorted(self.steps[action].cumsum()[:-1], draw)
                actions.append(action)
        return np.array(actions, np.int32)

    def save(self):
        return {"steps": self.steps}
