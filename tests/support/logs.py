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


def process_log(n_cases=1200, seed=0):
    """Purchases with two choices and a loop. Each step has its own three resources, and takes its own time."""
    random, rows = np.random.default_rng(seed), []
    names = "order check quote approve reject revise ship pack label invoice pay close".split()
    for case in range(n_cases):
        steps = ["order", *(["check"] if random.random() < 0.5 else ["quote", "check"])]
        steps += ["reject", "revise"] * (random.random() < 0.2) + ["approve"]
        steps += ["pack", "label", "ship"] if random.random() < 0.6 else ["ship"]
        time = pd.Timestamp("2026-01-01") + pd.Timedelta(hours=case)
        for step in (*steps, "invoice", "pay", "close"):
            time += pd.Timedelta(seconds=int(600 * 1.4 ** names.index(step) * random.lognormal(0, 0.3)))
            rows.append((f"c{seed}-{case:05}", time, step, f"r{3 * names.index(step) + random.integers(3)}"))
    return pd.DataFrame(rows, columns=["user", "time", "action", "resource"])


def listening_log(n_users=100, days=100, seed=0, staggered=False):
    """Daily sessions, each within one of the user's three genres. Users join, and genres gain artists, as days pass.

    All genres gain an artist on every twentieth day, or each on a day of its own if `staggered`.
    """
    random, parts = np.random.default_rng(seed), []
    for user in range(n_users):
        genres, joined = random.choice(30, 3, replace=False), random.integers(days) * (user % 2)
        sessions = np.flatnonzero((random.random(days) < 0.4) & (np.arange(days) >= joined))
        sizes = random.integers(3, 14, len(sessions))
        day, genre = np.repeat(sessions, sizes), np.repeat(random.choice(genres, len(sizes), p=[0.6, 0.3, 0.1]), sizes)
        seconds = day * 86400 + user % 20 * 3600 + pd.Series(random.integers(120, 400, len(day))).groupby(day).cumsum()
        artists = (random.random(len(day)) ** 2 * (8 + day / 20 + (genre / 30 if staggered else 0))).astype(int)
        parts.append(pd.DataFrame({"user": f"u{seed}-{user:04}", "time": seconds, "action": genre * 100 + artists}))
    log = pd.concat(parts, ignore_index=True)
    return log.assign(time=pd.Timestamp("2026-01-01") + pd.to_timedelta(log.time, "s"), action=log.action.astype(str))


def shop_log(n_users=100, days=30, seed=0):
    """A visit on most days. Each user has a country and a level of spending, and each action a level of its own."""
    random, steps = np.random.default_rng(seed), np.array(["home", "search", "view", "cart", "pay", "review"])
    user, day = np.nonzero(random.random((n_users, days)) < 0.7)
    user, day = (np.repeat(each, sizes) for sizes in [random.integers(3, 12, len(user))] for each in (user, day))
    visits = [user, day]
    step = (pd.Series(random.choice([1, 2, 5], len(user), p=[0.8, 0.1, 0.1])).groupby(visits).cumsum() % 6).to_numpy()
    seconds = (
        day * 86400 + (8 + user % 12) * 3600 + pd.Series(random.integers(20, 300, len(user))).groupby(visits).cumsum()
    )
    level = np.random.default_rng(0).normal(0, 0.5, n_users)[user] + step / 2
    return pd.DataFrame(
        {
            "user": [f"u{each:03}" for each in user],
            "time": pd.Timestamp("2026-03-01") + pd.to_timedelta(seconds, "s"),
            "action": steps[step],
            "country": np.array(["NL", "DE", "FR", "ES"])[user % 4],
            "amount": (20 * random.lognormal(level, 0.3)).round(2),
            "day": day,
        }
    )


def with_flood(log, user, start, n, seconds, actions=("view",)):
    """The log with n more events like the user's first, marked `is_flood`."""
    times = pd.Timestamp(start) + pd.to_timedelta(np.linspace(0, seconds, n), "s").round("ms")
    flood = log[log.user == user].iloc[[0] * n].assign(time=times, action=np.resize(actions, n), is_flood=True)
    return pd.concat([log.assign(is_flood=log.get("is_flood", False)), flood], ignore_index=True)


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


def office_log(n_users=60, days=35, seed=0):
    """A sitting a day from 1 March 2026, in which each user mostly steps through the eight actions of their role."""
    log = genre_log(n_users, 8 * days, seed=seed)
    seconds = (
        log.time // 8 * 86400 + 9 * 3600 + log.time % 8 * 300 + np.random.default_rng(seed).integers(200, size=len(log))
    )
    return log.assign(time=pd.Timestamp("2026-03-01") + pd.to_timedelta(seconds, "s"), desk="desk of " + log.user)


def taken_over(log, user, first, last="2100"):
    """From the day `first` to before `last`, the user has the actions of another role, marked `is_foreign`."""
    own = (log.user == user) & (log.time >= first) & (log.time < last)
    actions = log.action.mask(own, f"g{(int(user[1:]) + 1) % 4}" + log.action.str[2:])
    return log.assign(action=actions, is_foreign=own | log.get("is_foreign", False))
