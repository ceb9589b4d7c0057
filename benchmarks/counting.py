"""Plain counting, as a user could write it in an afternoon: what the product has to beat. Higher is more anomalous."""

import itertools

import numpy as np
import pandas as pd
from sklearn.feature_extraction import FeatureHasher
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

SESSION_PAUSE, WINDOW = pd.Timedelta(minutes=30), 101


def values_of(log: pd.DataFrame) -> list[str]:
    return list(log.drop(columns=["user", "time", "action"]).select_dtypes("number"))


def attributes_of(log: pd.DataFrame) -> list[str]:
    return list(log.columns.difference(["user", "time", "action", *values_of(log)]))


def _with_neighbours(log: pd.DataFrame) -> pd.DataFrame:
    actions = log.action.astype(str).groupby(log.user)
    return log.assign(**{f"at {shift}": actions.shift(-shift, fill_value="") for shift in (-2, -1, 0, 1)})


def _seen(history: pd.DataFrame, log: pd.DataFrame, columns: list[str]) -> np.ndarray:
    known, asked = (pd.util.hash_pandas_object(each[columns], index=False) for each in (history, log))
    return asked.map(known.value_counts()).fillna(0).to_numpy()


def rarest_step(history: pd.DataFrame, log: pd.DataFrame) -> pd.Series:
    """The least likely of an event's step in, its step out and its attributes."""
    questions = [["at -2", "at -1", "at 0"], ["at -1", "at 0", "at 1"]]
    questions += [["at 0", name] for name in attributes_of(log)]
    history, log = _with_neighbours(history), _with_neighbours(log)
    shares = [(_seen(history, log, each) + 0.01) / (_seen(history, log, each[:-1]) + 1) for each in questions]
    return pd.Series(-np.log(np.min(shares, axis=0)), log.index)


def own_habits(history: pd.DataFrame, log: pd.DataFrame) -> pd.Series:
    """An action's popularity over its share of the user's history."""
    popularity = (_seen(history, log, ["action"]) + 1) / len(history)
    lift = (_seen(history, log, ["user", "action"]) / popularity + 30) / (_seen(history, log, ["user"]) + 30)
    return pd.Series(-np.log(lift), log.index)


def own_habits_nearby(history: pd.DataFrame, log: pd.DataFrame) -> pd.Series:
    """The same, averaged over a session where times are real, and else over a window."""
    scores = own_habits(history, log)
    if log.time.dtype.kind == "M":
        return scores.groupby((~(log.groupby("user").time.diff() <= SESSION_PAUSE)).cumsum()).transform("mean")
    return scores.groupby(log.user).rolling(WINDOW, min_periods=1, center=True).mean().droplevel(0).sort_index()


def nearest_cases(history: pd.DataFrame, log: pd.DataFrame) -> pd.Series:
    """By user: the Hellinger distance of their shares of actions and steps from the nearest earlier ones."""

    def vectors(events: pd.DataFrame) -> tuple[pd.Index, np.ndarray]:
        steps = _with_neighbours(events)
        inner = steps[steps["at -1"] != ""]
        terms = pd.concat([steps["at 0"], inner["at -1"] + " > " + inner["at 0"]]).groupby(steps.user).agg(list)
        counts = FeatureHasher(input_type="string", alternate_sign=False).transform(terms)
        return terms.index, normalize(counts, "l1").sqrt()

    users, asked = vectors(log)
    neighbours = NearestNeighbors(n_neighbors=10 if history is log else 3).fit(vectors(history)[1])
    return pd.Series(neighbours.kneighbors(asked)[0].mean(axis=1), users)


def rates(history: pd.DataFrame, log: pd.DataFrame) -> list[pd.Series]:
    """A user's count of the action, and of anything, in a minute, hour or day, over what is high in the history."""

    def counts(events: pd.DataFrame, keys: list[str], period: str) -> pd.Series:
        return events.groupby([*keys, events.time.dt.floor(period)]).time.transform("size")

    def excess(keys: list[str], period: str) -> pd.Series:
        high = counts(history, keys, period).groupby(history[keys[-1]]).quantile(0.9)
        return counts(log, keys, period) / (1 + log[keys[-1]].map(high).fillna(high.median()))

    views = [["user", "action"], ["user"]] * (log.time.dtype.kind == "M")
    return [pd.concat([excess(keys, period) for period in ("min", "h", "D")], axis=1).max(axis=1) for keys in views]


def z_scores(history: pd.DataFrame, log: pd.DataFrame) -> list[pd.Series]:
    """Of each value and its logarithm, among the user's and the action's."""
    found = []
    for name, key, scale in itertools.product(values_of(log), ("user", "action"), (np.positive, np.arcsinh)):
        usual = scale(history[name]).groupby(history[key]).agg(["mean", "std"]).reindex(log[key]).set_index(log.index)
        found.append(((scale(log[name]) - usual["mean"]).abs() / usual["std"].clip(lower=1e-3)).fillna(0))
    return found


def by_event(history: pd.DataFrame, log: pd.DataFrame) -> list[pd.Series]:
    habits = [detector(history, log) for detector in (rarest_step, own_habits, own_habits_nearby)]
    return habits + rates(history, log) + z_scores(history, log)


def by_user(history: pd.DataFrame, log: pd.DataFrame) -> list[pd.Series]:
    levels = [each.groupby(log.user).mean() for each in z_scores(history, log)]
    return [rarest_step(history, log).groupby(log.user).max(), nearest_cases(history, log), *levels]
