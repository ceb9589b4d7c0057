"""Every model on the real-data tasks: python benchmarks/accuracy.py DATA OUT [--seeds 1] [--jobs 2].

The engine runs in this process, which gives the same results as on Spark without a JVM per fit. Each fit's figures
are kept in OUT, so an interrupted run goes on where it stopped.
"""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import threadpoolctl
import torch
from sklearn.metrics import roc_auc_score as auc

import counting
from switchingflow.evaluation.injection import inject
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.models.baselines import HmmViterbi
from switchingflow.stats.metrics import recall_at

TASKS = ("msnbc", "lastfm", "foursquare", "beauty", "unix")
PEERS = {
    "paper": {"preset": "paper"},
    **{name: {"model": name} for name in ("bag", "ngram", "hmm", "tribeflow", "skipgram")},
    # These rescore each candidate through the network. Lift sums their likeliest actions exactly and samples the rest.
    **{name: {"model": name, "samples": 32} for name in ("rnn", "lstm")},
}
BLOCK = 100


def read(data: Path, task: str, name: str) -> pd.DataFrame:
    return pd.read_parquet(data / "tasks" / task / f"{name}.parquet").sort_values(["user", "time"], ignore_index=True)


def quality(labels: pd.Series, scores: np.ndarray, prefix: str = "") -> dict[str, float]:
    return {f"{prefix}auc": auc(np.array(labels), scores), f"{prefix}recall": recall_at(np.array(labels), scores, 0.05)}


def measure_default(data: Path, task: str, seed: int) -> dict[str, dict[str, float]]:
    history, clean, swapped, labels = (read(data, task, name) for name in ("history", "clean", "swapped", "labels"))
    detector = OpenFit.fit(history, seed=seed)
    flagger, found = detector.flagger(), {}
    p_values = flagger(detector.timelines(clean), 0).p_value
    found |= quality(labels.label, flagger(detector.timelines(swapped), 0).score)
    found |= {f"flagged at {alpha}": float((p_values <= alpha).mean()) for alpha in (0.05, 0.01)}
    by_kind = {kind: inject(clean, kind, 0.1, seed) for kind in ("uniform", "insert", "run")}
    for kind, planted in by_kind.items():
        results = flagger(detector.timelines(planted), 0)
        found |= quality(planted.label, results.score, f"{kind} ")
    if task == "lastfm":
        found["block auc"] = block_auc(detector, flagger, clean, seed)
    lift = flagger.scorer.model.surprise(detector.timelines(swapped).windows(), seed)

    def counted(log: pd.DataFrame, is_planted: pd.Series, prefix: str) -> dict[str, float]:
        detectors = counting.by_event(history, log[["user", "time", "action"]])
        qualities = (quality(is_planted, each.to_numpy(), prefix) for each in detectors)
        return max(qualities, key=lambda each: each[f"{prefix}auc"])

    plain = counted(swapped, labels.label, "") | counted(by_kind["run"], by_kind["run"].label, "run ")
    return {"default": found, "no-refine": quality(labels.label, lift), "plain counting": plain}


def block_auc(detector: OpenFit, flagger, clean: pd.DataFrame, seed: int) -> float:
    """Blocks of 100 events by mean score, where one block of each long user is another user's run."""
    random, timelines = np.random.default_rng(seed), detector.timelines(clean)
    blocks = clean.assign(block=clean.groupby("user").cumcount() // BLOCK).groupby(["user", "block"]).indices
    whole = {key: rows for key, rows in blocks.items() if len(rows) == BLOCK}
    ids, foreign = timelines.ids.copy(), set()
    for user in sorted({user for user, block in whole if block == 1}):
        own, others = ([key for key in whole if (key[0] == user) == same] for same in (True, False))
        host, donor = own[random.integers(len(own))], others[random.integers(len(others))]
        ids[timelines.targets[whole[host]]] = timelines.ids[timelines.targets[whole[donor]]]
        foreign.add(host)
    scores = flagger(timelines.replace(ids=ids), 0).score
    return auc(np.array([key in foreign for key in whole]), np.array([scores[rows].mean() for rows in whole.values()]))


def measure_one_log(data: Path, task: str, seed: int) -> dict[str, dict[str, float]]:
    """History and swapped as one log, with no separate training data."""
    both = pd.concat([read(data, task, "history"), read(data, task, "swapped")], keys=[False, True])
    both = both.sort_values(["user", "time"])
    detector = OpenFit.fit(both, seed=seed)
    scores = detector.flagger()(detector.timelines(both), 0).score[np.array(both.index.get_level_values(0), bool)]
    return {"one log": quality(read(data, task, "labels").label, scores)}


def measure_peer(data: Path, task: str, seed: int, name: str) -> dict[str, dict[str, float]]:
    detector = OpenFit.fit(read(data, task, "history"), seed=seed, cross_fit=False, **PEERS[name])
    timelines, labels = detector.timelines(read(data, task, "swapped")).windows(), read(data, task, "labels").label
    scorer = detector.fitted.scorer
    found = {name: quality(labels, scorer.score(timelines).statistic)}
    if name == "hmm":
        baseline = HmmViterbi.load(scorer.model.vocabulary, scorer.model.save())
        found["hmm-viterbi"] = quality(labels, baseline.surprise(timelines, seed))
    return found


def measure(data: Path, out: Path, task: str, seed: int, name: str) -> None:
    path = out / f"{task}-{name}-{seed}.json"
    if not path.exists():
        torch.set_num_threads(1)
        threadpoolctl.threadpool_limits(1)
        own = {"default": measure_default, "one-log": measure_one_log}
        found = own[name](data, task, seed) if name in own else measure_peer(data, task, seed, name)
        path.write_text(json.dumps([{"task": task, "model": model, **each} for model, each in found.items()]))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--models", nargs="*", default=["default", "one-log", *PEERS])
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(given.jobs) as pool:
        runs = [(task, seed, name) for seed in range(given.seeds) for name in given.models for task in TASKS]
        for future in [pool.submit(measure, given.data, given.out, *run) for run in runs]:
            future.result()
    rows = pd.DataFrame([row for path in sorted(given.out.glob("*.json")) for row in json.loads(path.read_text())])
    groups = rows.groupby(["model", "task"])
    means = groups.mean().assign(seeds=groups.size()).stack().unstack("task")
    print(means[[task for task in TASKS if task in means]].to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
