"""What the refinement stage loses without each of its settings: python benchmarks/constants.py DATA.

Cells are the change in AUC on planted kinds. The rows of other seeds show how much of a change is noise.
"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
from sklearn.metrics import roc_auc_score as auc

from accuracy import TASKS, read
from switchingflow.engines.local.corpus import LocalCorpus
from switchingflow.evaluation.injection import inject
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.evidence.sequence.refine import classifier, examples, mixture, network

KINDS = ("detour", "repeat", "run")
# Each takes one setting away.
CHANGES = {
    "late swaps": (examples, {"LATE": 0.0}),
    "dropout": (network, {"DROPOUT": 0.0}),
    "weight decay": (network, {"WEIGHT_DECAY": 0.0}),
    "weighing by power": (mixture, {"POWER_EXPONENT": 0}),
    **{
        f"the weight of {name}": (mixture, {"WEIGHTS": mixture.WEIGHTS | {name: mixture.OTHER_WEIGHT}})
        for name in KINDS
    },
}


class Remembering:
    """Workers that give the first training's results again, but for the functions in `anew`."""

    def __init__(self) -> None:
        self.results: dict[str, list[Any]] = {}
        self.anew: tuple[Callable, ...] = ()

    def each(self, function: Callable, items: Sequence[Any], shared: Any = None) -> list[Any]:
        if function in self.anew:
            return LocalCorpus([]).each(function, items, shared)
        if (key := f"{function.__name__} {items if function is examples.of_round else ''}") not in self.results:
            self.results[key] = LocalCorpus([]).each(function, items, shared)
        return self.results[key]


def losses(data: Path, task: str) -> pd.DataFrame:
    detector, clean = OpenFit.fit(read(data, task, "history")), read(data, task, "clean")
    logs = {"swap": read(data, task, "swapped").assign(label=read(data, task, "labels").label)}
    logs |= {kind: inject(clean, kind, 0.05, 0) for kind in KINDS}
    timelines = {kind: detector.timelines(log) for kind, log in logs.items()}
    fitted, workers = detector.fitted, Remembering()

    def aucs(anew: tuple[Callable, ...], seed: int = 0) -> pd.Series:
        first, workers.anew = fitted.holdout_scorer, anew
        trained, _ = classifier.train(workers, first.model, first.sequence.tables, fitted.held_out, [], seed)
        scorer = fitted.scorer.with_sequence(classifier=trained)
        return pd.Series(
            {
                kind: auc(log.label, scorer.score(timelines[kind], in_windows=True).statistic)
                for kind, log in logs.items()
            }
        )

    usual, training = aucs(()), (classifier._member,)
    found = {f"seed {seed}": aucs(training, seed) for seed in (1, 2)}
    for name, (module, values) in CHANGES.items():
        with mock.patch.multiple(module, **values):
            found[name] = aucs({examples: (examples.of_round, *training), network: training, mixture: ()}[module])
    return pd.DataFrame(found).T - usual


if __name__ == "__main__":
    for each in TASKS:
        print(f"{each}\n{losses(Path(sys.argv[1]), each).round(4)}", flush=True)
