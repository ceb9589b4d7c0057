"""Plants outliers in a pandas log that is sorted by user and time."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse

from switchingflow.data import planting
from switchingflow.data.sequences import Timelines, offsets_of
from switchingflow.errors import UserError

N_CLUSTERS, PROFILE_ACTIONS, CLUSTER_FAVOURITES = 3, 200, 100


def cluster_users(log: pd.DataFrame, seed: int) -> pd.Series:
    """Section 5.1: k-means on each user's 200 most frequent actions."""
    from sklearn.cluster import KMeans
    from sklearn.preprocessing import normalize

    counts = (
        log.groupby(["user", "action"])
        .size()
        .sort_values(ascending=False, kind="stable")
        .groupby("user")
        .head(PROFILE_ACTIONS)
    )
    (rows, users), (columns, _) = (pd.factorize(counts.index.get_level_values(i), sort=True) for i in range(2))
    if len(users) < N_CLUSTERS:
        raise UserError(f"--inject cluster needs at least {N_CLUSTERS} users")
    profiles = scipy.sparse.csr_array((np.log1p(counts.to_numpy()), (rows.astype(np.int32), columns.astype(np.int32))))
    return pd.Series(KMeans(N_CLUSTERS, n_init=10, random_state=seed).fit_predict(normalize(profiles)), users)


def inject(log: pd.DataFrame, kind: str, rate: float, seed: int, clusters: pd.Series | None = None) -> pd.DataFrame:
    """The log with a `label` column. An inserted event has the time of the one before it."""
    random, (codes, names) = np.random.default_rng(seed), pd.factorize(log.action, sort=True)
    sizes = log.groupby("user", sort=False).size()
    timelines = Timelines.of(offsets_of(sizes), np.arange(len(sizes), dtype=np.uint64), codes.astype(np.int64))
    # Planting leaves `actions` alone, so they can carry each event's row.
    timelines = timelines.replace(actions=np.arange(len(log), dtype=np.int32))
    if kind == "cluster":
        own = log.user.map(cluster_users(log, seed) if clusters is None else clusters).to_numpy()
        foreign = (own + random.integers(1, N_CLUSTERS, len(log))) % N_CLUSTERS
        ids = timelines.ids.copy()
        for cluster in np.unique(own):
            favourites = pd.Series(codes[own == cluster]).value_counts().index[:CLUSTER_FAVOURITES]
            chosen = (foreign == cluster) & (random.random(len(log)) < rate)
            ids[chosen] = random.choice(favourites, chosen.sum())
        changed, planted = timelines.replace(ids=ids), ids != codes
    elif kind == "run":
        changed, planted = planting.take_over(timelines, timelines, rate, random)
    elif kind == "uniform" and len(names) > 1:
        # Section 5.2 replaces with a different page, so draws of the same one are made up for.
        changed, planted = planting.replace(
            timelines, np.arange(len(names)), rate * len(names) / (len(names) - 1), random
        )
    else:
        changed, planted = (planting.insert if kind == "insert" else planting.replace)(
            timelines, timelines.ids, rate, random
        )
    if kind == "insert":  # a draw of the action before it is no outlier, so it is not inserted either
        real = np.diff(changed.actions, prepend=-1) != 0
        changed, planted = changed.where(real | planted), planted[real | planted]
    return log.iloc[changed.actions].assign(action=names[changed.ids], label=planted).reset_index(drop=True)
