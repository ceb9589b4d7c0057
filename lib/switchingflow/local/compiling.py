"""`python -m switchingflow.local.compiling [refine]` compiles a job's kernels ahead of it, by doing a tiny one."""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd

from switchingflow.data.corpus import LocalCorpus
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.evidence.sequence.refine import classifier, tables

N_USERS, LENGTH, N_ACTIONS = 60, 30, 40


def compile_kernels(refine: bool) -> None:
    """In the order of a job's phases."""
    events = np.arange(N_USERS * LENGTH)
    actions = np.random.default_rng(0).integers(N_ACTIONS, size=len(events))
    log = pd.DataFrame({"user": events // LENGTH, "time": events, "action": actions})
    detector = OpenFit.fit(log, environments=8, sweeps=2, refine=False)
    scorer, held_out = detector.fitted.holdout_scorer, detector.fitted.held_out
    assert scorer
    if refine:
        here, codes = LocalCorpus([]), scorer.model.vocabulary
        known = tables.learn(here, held_out, codes, codes, detector.fitted.metadata.shape, 1.0, 1, 0)
        classifier.train(here, scorer.model, known, held_out, [], 0, most_cycles=1)
    flagger, timelines = detector.flagger(), detector.timelines(log)
    flagger.users(timelines, flagger(timelines, 0.5))
    scorer.model.assess(held_out, N_ACTIONS // 2, 0)


if __name__ == "__main__":
    compile_kernels(refine="refine" in sys.argv)
