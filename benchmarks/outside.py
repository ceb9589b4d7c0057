"""Accuracy by outside labels, and requested against realised rates: python benchmarks/outside.py DATA [PART ...]."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score, roc_auc_score

import counting
from switchingflow.evaluation.injection import inject
from switchingflow.evaluation.open_fit import OpenFit

ALPHAS, FDR = (0.05, 0.01, 0.001), 0.2
ACCOUNTS = ("twitter_bots",)  # labelled by user, but no finished cases


def read(path: Path) -> pd.DataFrame:
    return pd.read_parquet(path).sort_values(["user", "time"], kind="stable", ignore_index=True)


def detected(detector: OpenFit, log: pd.DataFrame, **deciding: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The flags in the log's order, and the users."""
    found = detector.detect(detector.flagger(), log.assign(row=log.index), **deciding)
    return found.flags.set_index("row").sort_index(), found.users.astype({"user": str}).set_index("user")


def labelled(folder: Path, seed: int) -> dict[str, float]:
    """The options say only what the log's owner would know: its columns, and whether its cases are finished."""
    log, labels = read(folder / "input.parquet"), pd.read_parquet(folder / "labels.parquet")
    history = read(folder / "history.parquet") if (folder / "history.parquet").exists() else log
    attributes, values = (",".join(columns(log)) or None for columns in (counting.attributes_of, counting.values_of))
    of_cases = "time" not in labels
    is_finished = of_cases and folder.name not in ACCOUNTS
    flags, users = detected(
        OpenFit.fit(history, attribute_cols=attributes, value_cols=values, complete=is_finished, seed=seed), log
    )
    if of_cases:
        ranks = users.assign(rarity=-users.p_value).groupby(["rarity", "score"]).ngroup()
        ours, plain = ranks[labels.user.astype(str)], [each[labels.user] for each in counting.by_user(history, log)]
    else:
        labels, ours, plain = log.merge(labels, on=["user", "time"]), flags.score, counting.by_event(history, log)
    return {
        "average precision": average_precision_score(labels.label, ours),
        "plain counting": max(average_precision_score(labels.label, each) for each in plain),
        "AUC": roc_auc_score(labels.label, ours),
    }


def calendar(path: Path, seed: int) -> dict[tuple[str, object], float]:
    """Realised over requested rates, when the first 75% of a log judges the next 15%, and a log judges itself."""
    log = read(path)
    start, end = log.time.quantile([0.75, 0.9])
    later = log[log.time.between(start, end)].reset_index(drop=True)
    flags, users = detected(OpenFit.fit(log[log.time < start], seed=seed), later)
    own_flags, own_users = detected(OpenFit.fit(log, seed=seed), log)
    groups = {
        "events": flags,
        "known users' events": flags[~flags.new_user],
        "new users' events": flags[flags.new_user],
        "users": users,
        "own log's events": own_flags,
        "own log's users": own_users,
    }
    rates = {(name, alpha): (rows.p_value <= alpha).mean() / alpha for name, rows in groups.items() for alpha in ALPHAS}
    return {
        (name, key): len(rows) if key == "n" else rates[name, key]
        for name, rows in groups.items()
        for key in ("n", *ALPHAS)
    }


def fdr(folder: Path, seed: int) -> dict[tuple[str, str], float]:
    """Planted swaps at --fdr 0.2: a tenth of the later events, or a twentieth of a log that is its own history."""
    history, clean, swapped = (read(folder / f"{name}.parquet") for name in ("history", "clean", "swapped"))
    whole = inject(pd.concat([history, clean]).sort_values(["user", "time"], ignore_index=True), "swap", 0.05, seed)
    runs = {
        "with --train": (history, swapped, read(folder / "labels.parquet").label),
        "own log": (whole, whole, whole.label),
    }
    found = {}
    for name, (training, log, is_planted) in runs.items():
        flagged = detected(OpenFit.fit(training, seed=seed), log, fdr=FDR)[0].is_outlier
        found[name, "false"] = (flagged & ~is_planted).sum() / max(flagged.sum(), 1)
        found[name, "found"] = flagged[is_planted].mean()
    return found


def small_alpha(seed: int) -> dict[str, float]:
    """Twenty million events of a generated log judge as many later ones."""
    random, n_users, length, size = np.random.default_rng(seed), 40_000, 1000, 50
    steps = np.minimum(random.geometric(0.3, (n_users, length)), size)
    actions = steps.cumsum(axis=1) % size + size * (np.arange(n_users) % 4)[:, None]

    def part(times: np.ndarray) -> pd.DataFrame:
        users = np.repeat(np.arange(n_users), len(times))
        return pd.DataFrame({"user": users, "time": np.tile(times, n_users), "action": actions[:, times].ravel()})

    history, later = np.split(np.arange(length), 2)
    detector = OpenFit.fit(part(history), environments=8, refine=False, calibration="holdout", seed=seed)
    p_values = detector.detect(detector.flagger(1e-6), part(later), alpha=1e-6).flags["p_value"].to_numpy()
    return {
        f"{alpha:g}, of {alpha * len(p_values):,.0f} due": (p_values <= alpha).sum() for alpha in (1e-4, 1e-5, 1e-6)
    }


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["labelled", "calendar", "fdr", "small-alpha"])
    parser.add_argument("--only", default="*", help="a pattern for the tasks' names")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    measures = {"labelled": (labelled, "labelled"), "calendar": (calendar, "calendar"), "fdr": (fdr, "tasks")}
    for part in given.parts:
        if part == "small-alpha":
            table = {"flags": small_alpha(given.seed)}
        else:
            measure, folder = measures[part]
            table = {path.stem: measure(path, given.seed) for path in sorted((given.data / folder).glob(given.only))}
        print(f"\n{part}\n{pd.DataFrame(table).to_string(float_format='{:.3f}'.format)}", flush=True)


if __name__ == "__main__":
    main()
