"""Logs with a rhythm: hosts that run jobs by the clock, and staff who come on most weekdays."""

import numpy as np
import pandas as pd

MONDAY, DAY, HOUR = pd.Timestamp("2026-01-05"), pd.Timedelta(days=1), pd.Timedelta(hours=1)


def _log(rows):
    log = pd.DataFrame(rows, columns=["user", "time", "action"])
    return log.assign(time=MONDAY + pd.to_timedelta(log.time.round(), unit="s")).sort_values("time", ignore_index=True)


def hosts(n=20, days=35, seed=0):
    """Each runs a backup of two steps, a scan and a sync, about eight hours apart."""
    rng, rows = np.random.default_rng(seed), []
    for host in range(n):
        for job, hour in zip((("dump", "upload"), ("scan",), ("sync",)), np.array([1, 9, 17]) + rng.uniform(0, 5)):
            for day in range(days):
                start = day * 86_400 + hour * 3600 + rng.uniform(0, 20)
                rows += [(f"h{host}", start + 30 * i, step) for i, step in enumerate(job)]
    return _log(rows)


def staff(n=60, days=35, seed=0, presence=0.8):
    rng, rows = np.random.default_rng(seed), []
    for user in range(n):
        for day in (day for day in range(days) if day % 7 < 5 and rng.random() < presence):
            steps = ["login", *rng.choice(["mail", "edit", "search"], 3), "logout"]
            seconds = day * 86_400 + rng.normal(8 + user % 3, 0.5) * 3600 + (2 + rng.exponential(100, 5)).cumsum()
            rows += [(f"u{user}", second, step) for second, step in zip(seconds, steps)]
    return _log(rows)


def on_days(log, first, end):
    return (log.time >= MONDAY + first * DAY) & (log.time < MONDAY + end * DAY)
