import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from switchingflow.findings.incidents import LONGEST_STEP, MOST_SERIOUS_FIRST, incidents_of

DAY = 86_400 * 10**6


def incidents(flags):
    return incidents_of(pa.Table.from_pandas(flags.assign(change="")), True).sort_by(MOST_SERIOUS_FIRST).to_pandas()


def test_incidents_are_the_groups_of_neighbouring_flags():
    random = np.random.default_rng(0)
    events = pd.DataFrame({"user": np.repeat(list("abcde"), 200), "position": np.tile(np.arange(200), 5)})
    flags = events[random.random(1000) < 0.25].assign(
        time=lambda rows: 10 * rows.position,
        micros=lambda rows: rows.time * 10**6,
        p_value=lambda rows: random.random(len(rows)) / 20,
        score=lambda rows: -rows.p_value,
        kind=lambda rows: random.choice(["run", "swap"], len(rows)),
        action="x",
        reason=lambda rows: "because " + rows.kind,
        severity=lambda rows: -np.log(rows.p_value) - 2,
    )
    found = incidents(flags.drop(columns="severity"))
    groups = flags.groupby((~(flags.groupby("user").position.diff() <= LONGEST_STEP)).cumsum())
    expected = [
        (g.user.iloc[0], g.time.min(), g.time.max(), g.groupby("kind").severity.sum().idxmax(), len(g), g.p_value.min())
        for _, g in groups
    ]
    assert sorted(found.iloc[:, :6].itertuples(index=False, name=None)) == expected
    assert found.severity.tolist() == pytest.approx(sorted(groups.severity.sum(), reverse=True), abs=0.01)
    assert (found.reason == "because " + found.kind).all()


def flags_at(positions, days):
    alike = {"user": "u", "time": 0, "p_value": 0.01, "score": 1.0, "kind": "run", "action": "x", "reason": "odd"}
    return pd.DataFrame({"position": positions, "micros": (20_000 + np.array(days)) * DAY} | alike)


def test_neighbours_that_are_weeks_apart_are_two_incidents():
    assert incidents(flags_at([0, 1, 2], [0, 3, 24])).events.tolist() == [2, 1]


def test_flags_of_the_context_only_say_where_an_incident_began():
    found = incidents(flags_at([-20, -2, 0, 1, 9], [0] * 5))
    assert found[["events", "first_position", "began_in_context"]].values.tolist() == [[2, 0, True], [1, 9, False]]
    assert incidents(flags_at([-2], [0])).empty


def test_floods_that_are_days_apart_are_two_incidents():
    assert incidents(flags_at([0, 1, 2], [0, 0, 2]).assign(kind="flood")).events.tolist() == [2, 1]
