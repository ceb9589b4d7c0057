"""The sums and the budget, on p-values that are drawn, so that no model is needed."""

from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from switchingflow.alerts import raising
from switchingflow.alerts.memory import Memory
from switchingflow.alerts.null import NullDistribution
from switchingflow.alerts.user_days import Surprise, user_days
from switchingflow.data.histories import DAY
from switchingflow.finders.finder import NO_FINDINGS
from switchingflow.findings.block import Timing

FIRST_DAY, A_DAY = 20_000, 12  # events of each user
TEXTS = dict.fromkeys(("change", "kind", "action", "reason"), pa.string())
NO_FLAGS = pa.schema(
    TEXTS | {"position": pa.int64(), "target": pa.int64(), "score": "f8", "p_value": "f8"}
).empty_table()


def normal(n_users, n_days, seed):
    """[users, days, events]. One day in twenty is a clump, and a fifth of those go on the next day."""
    random = np.random.default_rng(seed)
    is_clump = random.random((n_users, n_days)) < 0.05
    is_clump |= np.roll(is_clump, 1, axis=1) & (random.random(is_clump.shape) < 0.2)
    return random.random((n_users, n_days, A_DAY)) ** np.where(is_clump, 2.5, 1)[..., None]


def chance_of(p_values, share=1.0):
    _, day, event = np.indices(p_values.shape).reshape(3, -1)
    checks = {"p": p_values.ravel(), "opens": (day == 0) & (event == 0), "day": day + 100}
    metadata = SimpleNamespace(
        shape=SimpleNamespace(complete=False),
        by_date=True,
        holdout=SimpleNamespace(cut=100 * DAY),
        held_out_events=p_values.size / share,
    )
    return NullDistribution.of(SimpleNamespace(checks=checks), metadata)


def found(p_values, first_day=0, first_event=0, findings=()):
    n_users, (_, day, event) = len(p_values), np.indices(p_values.shape).reshape(3, -1)
    micros, flat = (
        (FIRST_DAY + first_day + day) * DAY + (first_event + event) * DAY // max(A_DAY, p_values.shape[2]),
        p_values.ravel(),
    )
    names = [f"u{each}" for each in range(n_users)]
    users = pa.table({"user": names, "events": [p_values[0].size] * n_users, "p_value": [1.0] * n_users})
    timing, zeros = Timing.of(micros, flat, np.zeros((len(flat), 0), int), "UTC", False), np.zeros(len(flat), int)
    block = SimpleNamespace(
        users=users, timing=timing, p_values=flat, kinds=zeros, rules=zeros - 1, flagged=lambda *_: NO_FLAGS
    )
    rows = user_days(block, 0, NO_FINDINGS)
    findings = pa.Table.from_pylist([each | {"n_tests": n_users} for each in findings], NO_FINDINGS.schema)
    return raising.Evidence(rows, len(rows), n_users, findings, "UTC", None)


def in_turn(inputs, chance, budget=0.5, verdicts=None):
    memory, tables = Memory(), []
    for each in inputs:
        alerts = raising.raised(each, memory, chance, budget, verdicts or {})
        memory = Memory.from_bytes(alerts.memory.to_bytes())
        tables.append(alerts.table)
    return pa.concat_tables(tables).to_pandas()


def test_a_days_sums_equal_those_of_every_stretch_tried():
    p_values, offsets = np.random.default_rng(0).random(60) ** 4, np.array([0, 1, 9, 30, 60])
    for day, own in enumerate(zip(*Surprise.of(offsets, p_values))):
        steps = -np.log(p_values[offsets[day] : offsets[day + 1]]) - 2
        ends = range(len(steps))
        stretch = max(steps[i : j + 1].sum() for i in ends for j in ends if i <= j)
        naive = stretch, steps.cumsum().max(), steps[::-1].cumsum().max(), steps.sum(), steps.max()
        assert own == pytest.approx(naive, abs=0.02)


@pytest.mark.parametrize(("budget", "share"), [(2.0, 1.0), (0.5, 1.0), (2.0, 0.25)])
def test_normal_users_bring_no_more_alerts_than_the_budget(budget, share):
    """Also where the calibration has only a share of the users."""
    chance, n_days = chance_of(normal(int(400 * share), 100, 0), share), 200
    alerts = in_turn([found(normal(400, n_days, 1))], chance, budget)
    assert budget / 4 <= (alerts.state == "new").sum() / n_days <= budget


def test_days_in_turn_and_parts_of_days_raise_what_all_at_once_do():
    chance, p_values = chance_of(normal(50, 40, 0)), normal(50, 20, 1)
    p_values[3, 4:8] **= 6
    whole = in_turn([found(p_values)], chance)
    assert whole.equals(in_turn([found(p_values[:, [day]], day) for day in range(20)], chance))
    own = whole[whole.user == "u3"]
    assert own.id.nunique() == 1 and own.state.tolist() == ["new", *["continuing"] * (len(own) - 2), "closed"]
    parts = in_turn([found(p_values[:, [day], at : at + 4], day, at) for day in range(20) for at in (0, 4, 8)], chance)
    assert (
        set(parts.id[parts.state == "new"]) == set(whole.id) and not parts[parts.state == "new"].id.duplicated().any()
    )


def test_a_slow_takeover_is_raised_though_no_day_of_it_would_be():
    chance, p_values = chance_of(normal(400, 100, 0)), np.full((1, 12, A_DAY), 0.6)
    p_values[0, 2:, :4] = 0.01
    assert in_turn([found(p_values[:, [2]])], chance).empty
    first = in_turn([found(p_values)], chance).iloc[0]
    assert (first.since - first.on_day).days < 0 and first.since.toordinal() - 719_163 == FIRST_DAY + 2


def test_a_flood_is_raised_at_once_among_far_more_users_than_were_held_out():
    chance = chance_of(normal(800, 10, 0), share=8e-4)  # a calibration keeps about 100,000 events
    assert in_turn([found(np.full((1, 1, 300), 1e-4))], chance).state.tolist() == ["new"]


def test_fine_closes_an_alert_and_it_is_not_raised_again_while_it_goes_on():
    chance, odd = chance_of(normal(50, 40, 0)), np.full((1, 1, A_DAY), 1e-3)
    days = [found(odd, day) for day in range(40)]
    alerts = in_turn(days, chance, verdicts={in_turn(days[:1], chance).id[0]: False})
    assert alerts.state[:3].tolist() == ["new", "closed", "new"] and (alerts.on_day[2] - alerts.on_day[1]).days > 28


def test_an_incident_without_events_raises_an_alert_by_its_p_value():
    chance, calm = chance_of(normal(50, 40, 0)), np.full((50, 1, A_DAY), 0.6)
    silence = {"user": "host", "kind": "silence", "action": None, "reason": "nothing for 71 hours", "p_value": 1e-6}
    silence["start"] = (FIRST_DAY - 2) * DAY
    inputs = [found(calm, day, findings=[silence, silence | {"user": "staff", "p_value": 0.05}]) for day in range(5)]
    alerts = in_turn([*inputs, found(calm, 30)], chance)
    assert alerts.state.tolist() == ["new", *["continuing"] * 4, "closed"] and set(alerts.user) == {"host"}
    assert alerts.reason[0] == silence["reason"] and list(alerts.kinds[0]) == ["silence"]


def test_passing_over_those_who_are_long_gone_changes_neither_the_alerts_nor_the_memory(monkeypatch):
    chance, p_values = chance_of(normal(300, 40, 0)), normal(300, 40, 1)
    p_values[:20, 4:8] **= 4
    given = found(p_values)
    last_days = FIRST_DAY + np.repeat(np.arange(300) % 34 + 6, 40)
    given = given._replace(user_days=given.user_days.filter(given.user_days["day"].to_numpy() <= last_days))
    sparing = raising.raised(given, Memory(), chance, 5.0, {})
    monkeypatch.setattr(raising, "_come_to_nothing", lambda users, *_: np.zeros(len(users), bool))
    whole = raising.raised(given, Memory(), chance, 5.0, {})
    assert sparing.table.equals(whole.table) and sparing.memory.to_bytes() == whole.memory.to_bytes()
    assert whole.summary["new"] > 20
