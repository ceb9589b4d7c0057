"""Accuracy and alarms a day at a time, as the shipped DAG scores: python benchmarks/daily.py DATA."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score

from outside import read
from switchingflow.calibration.groups import DAY_EVENTS
from switchingflow.evaluation.open_fit import Detected, OpenFit
from switchingflow.phases.calibrate.stand_ins import CONTEXT_DAYS

LABELLED, ALPHAS = ("takeover", "shared_account"), (0.05, 0.01)
N_LABELLED_DAYS, N_QUIET_DAYS = 12, 20


def scored(history: pd.DataFrame, log: pd.DataFrame, n_days: int, seed: int) -> dict[str, list[Detected]]:
    """Evenly spread days with and without context, and the same rows out of one batch."""
    if log.time.dtype.kind == "M":
        log = log.assign(day=(log.time - log.time.min().normalize()).dt.days)
    else:
        log = log.assign(day=log.groupby("user").cumcount() // DAY_EVENTS)
    days = log.day.quantile(np.linspace(0.03, 0.97, n_days), "nearest").unique()
    detector = OpenFit.fit(history, seed=seed)
    flagger = detector.flagger()
    batch = detector.detect(flagger, log)

    def each_day(context_days: int) -> list[Detected]:
        conditions = {"input_where": "day = {}", "context_where": "day < {}"}
        return [
            detector.detect(
                flagger,
                log[log.day.between(day - context_days, day)],
                **{name: condition.format(day) for name, condition in conditions.items()},
            )
            for day in days
        ]

    return {
        "one batch": [batch._replace(flags=batch.flags[batch.flags.day.isin(days)])],
        "days with context": each_day(CONTEXT_DAYS),
        "days alone": each_day(0),
    }


def accuracy(runs: list[Detected]) -> dict[str, float]:
    flags = pd.concat(run.flags for run in runs)
    within, is_outlier = flags.p_value <= 0.01, flags.label.astype(bool)
    return {
        "average precision": average_precision_score(is_outlier, flags.score),
        "outliers within 0.01": within[is_outlier].mean(),
        "normal events within 0.01": within[~is_outlier].mean(),
    }


def alarms(runs: list[Detected]) -> dict[str, float]:
    p_values = pd.concat(run.flags.p_value for run in runs)
    return {
        "runs": len(runs),
        "with drift": sum(run.summary["drift"] for run in runs),
        "with real outliers": sum(bool(run.summary["findings"]["real_outliers"]) for run in runs),
    } | {f"rate over {alpha}": (p_values <= alpha).mean() / alpha for alpha in ALPHAS}


def show(title: str, rows: dict[str, dict[str, float]]) -> None:
    print(f"{title}\n{pd.DataFrame(rows).T.round(3).to_string()}\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    for name in LABELLED:
        history, log, labels = (
            read(given.data / "labelled" / name / f"{part}.parquet") for part in ("history", "input", "labels")
        )
        found = scored(history, log.merge(labels, on=["user", "time"]), N_LABELLED_DAYS, given.seed)
        show(name, {mode: accuracy(runs) for mode, runs in found.items()})
    for path in sorted((given.data / "calendar").glob("*.parquet")):
        log = read(path)
        start, end = log.time.quantile([0.75, 0.9])
        found = scored(log[log.time < start], log[log.time.between(start, end)], N_QUIET_DAYS, given.seed)
        show(f"{path.stem}, untouched", {mode: alarms(runs) for mode, runs in found.items()})


if __name__ == "__main__":
    main()
