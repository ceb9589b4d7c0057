import numpy as np
import pytest

from arrays_of import timelines_of
from switchingflow import kinds
from switchingflow.data.planting import Planter
from switchingflow.data.sequences import CONTEXT
from switchingflow.data.shape import Shape, pause_of

# Every event has an id of its own, 100 * user + place, so each edit can be read off the result.
LOG = timelines_of([100 * user + np.arange(20) for user in range(300)])


def planted(kind, log=LOG, rate=0.03):
    planter = Planter(log, np.random.default_rng(0), Shape())
    planter.method_for(kind)(rate)
    blamed = np.flatnonzero(planter.log.kinds == kinds.number_of(kind))
    assert len(blamed) > 20 and len(planter.log) == len(log)
    return planter.log, blamed


def test_a_skip_blames_the_event_after_each_hole():
    log, blamed = planted("skip")
    assert np.array_equal(blamed, np.flatnonzero((np.diff(log.ids, prepend=0) > 1) & (log.positions > 0)))


@pytest.mark.parametrize(("kind", "edge", "place"), [("start", "positions", 0), ("end", "remaining", 19)])
def test_a_cut_case_blames_its_new_edge(kind, edge, place):
    log, blamed = planted(kind)
    assert np.array_equal(blamed, np.flatnonzero((getattr(log, edge) == 0) & (log.ids % 100 != place)))


def test_moved_events_are_blamed_and_none_is_lost():
    log, blamed = planted("order")
    assert np.array_equal(np.sort(log.ids), LOG.ids) and np.array_equal(log.ids // 100, log.owners)
    assert (log.ids != LOG.ids)[blamed].all() and (log.ids == LOG.ids)[log.kinds == kinds.REAL].all()


def test_a_repeat_blames_the_copies():
    log, blamed = planted("repeat")
    assert np.array_equal(np.delete(log.ids, blamed), LOG.ids) and np.array_equal(log.ids // 100, log.owners)
    assert all(log.ids[event] in log.ids[max(event - 8, 0) : event] for event in blamed)


def test_a_detour_is_a_step_that_others_take():
    forks = timelines_of([[0, 1 + user % 2, 3, 4] for user in range(600)])
    log, blamed = planted("detour", forks, 0.1)
    assert {tuple(log.ids[event - 1 : event + 2]) for event in blamed} == {(0, 1, 2), (0, 2, 1)}


def test_a_run_is_another_users_events_in_their_order_and_spares_the_history():
    later = LOG.replace(roles=np.where(LOG.positions < 8, np.uint8(CONTEXT), LOG.roles))
    log, blamed = planted("run", later, 0.1)
    assert np.array_equal(blamed, np.flatnonzero(log.ids // 100 != log.owners)) and log.is_target[blamed].all()
    assert np.mean(np.diff(log.ids[blamed]) == 1) > 0.8


def test_make_up_halves_or_doubles_one_action():
    log, blamed = planted("make_up", timelines_of([[1, 2, 1, 3, 1, 1]] * 400), 0.2)
    ones = log.count(log.ids == 1)
    assert set(ones) == {2, 4, 8} and np.array_equal(np.unique(log.owners[blamed]), np.flatnonzero(ones != 4))


def test_attributes_and_gaps_change_only_where_blamed():
    given = LOG.replace(
        attributes=np.column_stack([LOG.ids % 7, LOG.ids % 5]), gaps=np.full(LOG.n_events, 60, np.float32)
    )
    log, blamed = planted("attribute", given)
    assert np.array_equal(blamed, np.flatnonzero((log.attributes != given.attributes).sum(axis=1) == 1))
    log, blamed = planted("timing", given)
    assert np.array_equal(blamed, np.flatnonzero(np.abs(np.log(log.gaps / 60)) > 2.9))


def test_the_pause_lies_between_the_gaps_within_and_between_sessions():
    random = np.random.default_rng(0)
    gaps = np.concatenate([random.uniform(1, 5, 900), random.uniform(100, 400, 8000), random.uniform(1e4, 1e5, 1000)])
    assert 399 < pause_of(gaps) < 1e4
    assert [pause_of(each) for each in (np.ones(9000), np.zeros(9000), np.append(gaps, np.zeros(11_000)))] == [0] * 3


@pytest.mark.parametrize(("overhangs", "low", "high"), [(False, 0, 0.4), (True, 0.85, 1.15)])
def test_only_runs_that_overhang_reach_the_last_event_as_often_as_the_middle(overhangs, low, high):
    log = timelines_of([100 * user + np.arange(40) for user in range(5000)])
    planter = Planter(log, np.random.default_rng(0), Shape())
    planter.run(0.2, 10, 10, overhangs)
    is_run = planter.log.kinds == kinds.RUN
    assert low < is_run[log.remaining == 1].mean() / is_run[log.remaining == 20].mean() < high
