import numpy as np
import pandas as pd
import pytest

from switchingflow.spark.phases.incidents import LONGEST_STEP, incidents_of, most_serious_first


def test_incidents_are_the_groups_of_neighbouring_flags(spark):
    random = np.random.default_rng(0)
    events = pd.DataFrame({"user": np.repeat(list("abcde"), 200), "position": np.tile(np.arange(200), 5)})
    flags = events[random.random(1000) < 0.25].assign(
        time=lambda rows: 10 * rows.position,
        p_value=lambda rows: random.random(len(rows)) / 20,
        score=lambda rows: -rows.p_value,
        kind=lambda rows: random.choice(["run", "swap"], len(rows)),
        action="x",
        reason=lambda rows: "because " + rows.kind,
        severity=lambda rows: -np.log(rows.p_value) - 2,
    )
    given = spark.createDataFrame(flags.drop(columns="severity")).repartition(4)
    found = incidents_of(given).orderBy(*most_serious_first()).toPandas()
    groups = flags.groupby((~(flags.groupby("user").position.diff() <= LONGEST_STEP)).cumsum())
    expected = [
        (g.user.iloc[0], g.time.min(), g.time.max(), g.groupby("kind").severity.sum().idxmax(), len(g), g.p_value.min())
        for _, g in groups
    ]
    assert sorted(found.iloc[:, :6].itertuples(index=False, name=None)) == expected
    assert found.severity.tolist() == pytest.approx(sorted(groups.severity.sum(), reverse=True), abs=0.01)
    assert (found.reason == "because " + found.kind).all()
