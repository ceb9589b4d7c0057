"""Plants outliers in a pandas log that is sorted by user and time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse

from switchingflow.data.histories import gaps_of
from switchingflow.data.planting import Planter
from switchingflow.data.sequences import Timelines, offsets_of
from switchingflow.data.shape import Shape
from switchingflow.errors import UserError
from switchingflow.kinds import REAL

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


def inject(
    log: pd.DataFrame,
    kind: str,
    rate: float,
    seed: int,
    clusters: pd.Series | None = None,
    attributes: Sequence[str] = (),
    numbers: Sequence[str] = (),
) -> pd.DataFrame:
    """The log with a `label` column. An added event has the time of the one before it, and moved ones swap times."""
    random, (codes, names) = np.random.default_rng(seed), pd.factorize(log.action, sort=True)
    if kind == "cluster":
        own = log.user.map(cluster_users(log, seed) if clusters is None else clusters).to_numpy()
        foreign, ids = (own + random.integers(1, N_CLUSTERS, len(log))) % N_CLUSTERS, codes.copy()
        for cluster in np.unique(own):
            favourites = pd.Series(codes[own == cluster]).value_counts().index[:CLUSTER_FAVOURITES]
            chosen = (foreign == cluster) & (random.random(len(log)) < rate)
            ids[chosen] = random.choice(favourites, chosen.sum())
        return log.assign(action=names[ids], label=ids != codes).reset_index(drop=True)

    values = {name: pd.factorize(log[name], sort=True) for name in attributes}
    offsets = offsets_of(log.groupby("user", sort=False).size())
    timelines = Timelines.of(
        offsets, np.arange(len(offsets) - 1, dtype=np.uint64) << np.uint64(32), codes.astype(np.int64)
    )
    timelines = timelines.replace(
        attributes=np.array([each for each, _ in values.values()], np.int64).reshape(-1, len(log)).T
    )
    timelines = timelines.replace(values=log[list(numbers)].to_numpy(np.float64))
    if kind in ("timing", "flood"):
        times = log.time.dt.as_unit("us").astype(np.int64).to_numpy()
        timelines = timelines.replace(gaps=gaps_of(times, offsets), times=times)
    if kind == "value" and not numbers:
        raise UserError("--inject value needs --value-cols")
    if kind == "attribute" and not attributes:
        raise UserError("--inject attribute needs --attribute-cols")
    planter = Planter(timelines, random, Shape())
    # Section 5.2 replaces with a different page, so draws of the same one are made up for.
    planter.method_for(kind)(rate * len(names) / max(len(names) - 1, 1) if kind == "uniform" else rate)

    found = planter.log
    planted = (
        log.iloc[found.rows].reset_index(drop=True).assign(action=_texts(names, found.ids), label=found.kinds > REAL)
    )
    for column, (name, (_, texts)) in enumerate(values.items()):
        planted[name] = _texts(texts, found.attributes[:, column])
    for name, column in zip(numbers, found.values.T):
        planted[name] = column
    if kind == "flood":
        planted["time"] += pd.to_timedelta(found.times - timelines.times[found.rows], unit="us")
    if kind == "timing":
        changes = pd.Series((found.gaps - timelines.gaps).astype(np.float64)).groupby(found.owners).cumsum()
        planted["time"] += pd.to_timedelta(changes, unit="s").dt.round("us")
    return planted


def _texts(names: pd.Index, codes: np.ndarray) -> np.ndarray:
    """-1 is a missing value, and a code past the names a new one."""
    texts = np.append(np.asarray(names, object), np.array([None]))[np.minimum(codes, len(names))]
    texts[codes >= len(names)] = [f"new {code:x}" for code in codes[codes >= len(names)]]
    return texts
