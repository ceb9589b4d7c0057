"""Ways to strengthen the unrefined model, by the AUC of lift: python benchmarks/ablations.py DATA."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.special
import threadpoolctl
from sklearn.metrics import roc_auc_score as auc

from accuracy import TASKS, read
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.kernels.features.memory_features import NAMES, memory_counts
from switchingflow.models.flow.model import SwitchingFlow

MEMORY_MASS, REPEAT_SHARE = 5.0, 0.2


def with_repeat_term(model: SwitchingFlow) -> SwitchingFlow:
    """Adds a share of the prior mass k to each action's step to itself, in every environment."""
    p, size = model.parameters, model.vocabulary.size
    diagonal = (np.arange(size - 1)[:, None] * (size + 1) * p.n_environments + np.arange(p.n_environments)).ravel()
    cells, where = np.unique(np.append(p.cells, diagonal), return_inverse=True)
    counts = np.bincount(where, np.append(p.counts, np.full(len(diagonal), REPEAT_SHARE * p.smoothing)))
    changed = SwitchingFlow(model.vocabulary, p._replace(cells=cells, counts=counts.astype(np.float32)))
    changed._margins = (*changed._margins[:2], model._margins[2])  # B stays as it was
    return changed


def ablations(data: Path, task: str) -> dict[str, float]:
    history, swapped, labels = (read(data, task, name) for name in ("history", "swapped", "labels"))
    chains = [OpenFit.fit(history, refine=False, environments=32, seed=seed) for seed in range(3)]
    surprises = [chain.fitted.scorer.model.surprise(chain.timelines(swapped), 0) for chain in chains]
    model, timelines = chains[0].fitted.scorer.model, chains[0].timelines(swapped)
    counts = dict(zip(NAMES, memory_counts(timelines.offsets, timelines.ids, timelines.roles).T))
    gamma = model.vocabulary.gamma[timelines.actions[timelines.targets]]
    own_lift = (counts["own"] / gamma + MEMORY_MASS) / (counts["others"] + MEMORY_MASS)
    scores = {
        "one chain": surprises[0],
        "three chains": -scipy.special.logsumexp(-np.array(surprises), axis=0),
        "repeat term": with_repeat_term(model).surprise(timelines, 0),
        "own memory": surprises[0] - np.log(own_lift),
    }
    return {name: auc(labels.label.to_numpy(), values) for name, values in scores.items()}


if __name__ == "__main__":
    threadpoolctl.threadpool_limits(1)
    print(pd.DataFrame({task: ablations(Path(sys.argv[1]), task) for task in TASKS}).round(4))
