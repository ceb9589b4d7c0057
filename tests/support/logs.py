"""Small logs with known structure, and ways to write and read them."""

import json

import numpy as np
import pandas as pd

QUICK = ("--environments", 6, "--sweeps", 4, "--no-refine")


def genre_log(n_users=120, length=40, n_genres=4, per_genre=8, seed=0):
    """Each user keeps to one genre, mostly stepping to its next action."""
    random = np.random.default_rng(seed)
    steps = np.where(random.random((n_users, length)) < 0.7, 1, random.integers(per_genre, size=(n_users, length)))
    users = np.repeat(np.arange(n_users), length)
    actions = [f"g{user % n_genres}-{item}" for user, item in zip(users, steps.cumsum(axis=1).ravel() % per_genre)]
    return pd.DataFrame(
        {"user": [f"u{user:04}" for user in users], "time": np.tile(np.arange(length), n_users), "action": actions}
    )


def split(log, at=30):
    return log[log.time < at].reset_index(drop=True), log[log.time >= at].reset_index(drop=True)


def written(log, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    log.to_parquet(path, index=False)
    return path


def flags_in(folder):
    return pd.read_parquet(folder / "flags").sort_values(["user", "position"], ignore_index=True)


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
