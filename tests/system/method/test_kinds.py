"""Each kind of outlier, made here by hand where that is short, so that the planter does not mark its own work."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import logs
from switchingflow import UserError
from switchingflow.evaluation.injection import inject
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.kinds import KINDS, SEQUENCE_KINDS
from switchingflow.stats.metrics import auc

QUICK = {"environments": 8, "sweeps": 8}
LATER = logs.process_log(300, seed=1)
MANY_LATER = logs.process_log(2000, seed=1)
EDITS = SEQUENCE_KINDS  # the others are in tests/local/test_floods_and_values.py


def flags_of(detector, flagger, log, alpha=0.01):
    timelines = detector.timelines(log)
    found = flagger(
        timelines, alpha, {name: pa.array(log[name]) for name in detector.fitted.metadata.reading.attributes}
    )
    flags = log.assign(
        score=found.score, flagged=found.p_value <= alpha, reason=found.reason, kind=np.array(KINDS)[found.kind - 1]
    )
    return flags, flagger.users(timelines, found)


@pytest.fixture(scope="module")
def cases():
    """Trained on a log that holds outliers of its own."""
    log = logs.process_log(3000)
    for seed, kind in enumerate(("skip", "order", "swap")):
        log = inject(log, kind, 0.002, seed).drop(columns="label")
    detector = OpenFit.fit(log, complete=True, attribute_cols="resource", **QUICK)
    return detector, detector.flagger()


@pytest.mark.parametrize("kind", [kind for kind in EDITS if kind != "make_up"])
def test_planted_outliers_are_flagged(cases, kind):
    flags, _ = flags_of(*cases, inject(LATER, kind, 0.03, 0, attributes=["resource"]), 0.05)
    assert flags.flagged[flags.label].mean() > 0.8


MISNAMED = {"repeat": "a repeat in no time is called timing"}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[pytest.mark.xfail(strict=True, reason=MISNAMED[kind])] if kind in MISNAMED else [])
        for kind in EDITS
        if kind != "make_up"
    ],
)
def test_planted_outliers_are_named(cases, kind):
    flags, _ = flags_of(*cases, inject(MANY_LATER, kind, 0.03, 0, attributes=["resource"]), 0.05)
    # An added event that also follows its neighbour elsewhere, or came just before, truly is both kinds.
    names = ("insert", "detour", "repeat") if kind in ("insert", "detour", "repeat") else (kind,)
    assert flags.kind[flags.label & flags.flagged].isin(names).mean() > 0.8


def test_kinds_are_right_four_times_in_five(cases):
    found = pd.concat(
        {kind: flags_of(*cases, inject(LATER, kind, 0.03, 1, attributes=["resource"]))[0] for kind in EDITS}
    )
    found = found[found.label & found.flagged]
    assert (found.kind == found.index.get_level_values(0)).mean() > 0.8


@pytest.mark.parametrize(
    ("edit", "kind", "reason"),
    [
        (lambda case: case[case.action != "approve"], "skip", "'approve' usually comes before this"),
        (lambda case: case[:-2], "end", "cases rarely end here"),
        (
            lambda case: case.assign(resource=case.resource.mask(case.action == "pay", "r7")),
            "attribute",
            "resource r7 never does this step",
        ),
        (
            lambda case: case.assign(resource=case.resource.mask(case.action == "pay", "intern")),
            "attribute",
            "resource intern is new",
        ),
        (
            lambda case: case.assign(time=case.time.mask(case.action == "close", case.time + pd.Timedelta(days=60))),
            "timing",
            "60 days after",
        ),
    ],
)
def test_the_one_broken_case_ranks_first_and_its_reason_says_what_happened(cases, edit, kind, reason):
    is_first = LATER.user == LATER.user[0]
    flags, users = flags_of(*cases, pd.concat([edit(LATER[is_first]), LATER[~is_first]], ignore_index=True))
    top = flags.loc[flags.score.idxmax()]
    assert users.score.argmax() == 0 and top.kind == kind and reason in top.reason


@pytest.fixture(scope="module")
def unclosed():
    """Sessions open and close as many files, in any order. The first 300 of those that are judged lack two closes."""
    random = np.random.default_rng(0)

    def sessions(name, n, missing):
        orders = [
            random.permutation(["open"] * k + ["close"] * (k - missing) + ["read"] * 3)
            for k in random.choice([4, 8], n)
        ]
        return pd.DataFrame(
            [(f"{name}{i:04}", t, step) for i, each in enumerate(orders) for t, step in enumerate(each)],
            columns=["user", "time", "action"],
        )

    detector = OpenFit.fit(sessions("a", 3000, 0), complete=True, **QUICK)
    flags, users = flags_of(detector, detector.flagger(), pd.concat([sessions("b", 300, 2), sessions("c", 600, 0)]))
    return flags.kind[flags.flagged & (flags.user < "c")], users


def test_a_case_whose_steps_are_all_usual_is_found_by_its_make_up(unclosed):
    kinds, users = unclosed
    assert auc(np.arange(900) < 300, users.score) > 0.9 and "make_up" in set(kinds)


@pytest.mark.xfail(strict=True, reason="three in four of its flags are named after the step that they fall on")
def test_such_a_case_is_mostly_named_by_its_make_up(unclosed):
    # A case that lacks its last two closes has also ended early.
    assert unclosed[0].isin(["make_up", "end"]).mean() > 0.5


def test_without_complete_an_unfinished_case_is_no_outlier():
    detector = OpenFit.fit(logs.process_log().assign(time=lambda log: log.groupby("user").cumcount()), **QUICK)
    later = logs.process_log(2000, seed=1).assign(time=lambda log: log.groupby("user").cumcount())
    flags, _ = flags_of(detector, detector.flagger(), later[later.time <= later.user.str[-1].astype(int) % 6], 0.05)
    assert flags.groupby("user").flagged.last().mean() < 1.25 * 0.05


@pytest.mark.parametrize("own_log", [False, True])
def test_a_long_takeover_by_a_stranger_does_not_vouch_for_itself(own_log):
    log, impostors = logs.listening_log(60, 200), logs.listening_log(12, 200, seed=1)
    log = log.assign(time=log.groupby("user").cumcount(), late=log.time > "2026-04-10", label=False)
    for number in range(0, 12, 2):
        events = log.index[(log.user == f"u0-{number:04}") & log.late][-220:-20]
        log.loc[events, ["action", "label"]] = list(
            zip(impostors.action[impostors.user == f"u1-{number:04}"], [True] * 200)
        )
    detector = OpenFit.fit(log if own_log else log[~log.late], environments=32, sweeps=10)
    flags, users = flags_of(detector, detector.flagger(), log if own_log else log[log.late])
    assert auc(flags.label.to_numpy(), flags.score.to_numpy()) > 0.9
    assert auc(flags.groupby("user").label.any().to_numpy(), users.score) > 0.9
    assert (flags.kind[flags.label & flags.flagged] == "run").mean() > 0.8


def test_look_for_narrows_the_search():
    log = logs.process_log(500)
    detector = OpenFit.fit(log, look_for=["attribute"], attribute_cols="resource", **QUICK)
    flagger = detector.flagger()
    wanted, other = (
        flags_of(detector, flagger, inject(LATER, kind, 0.03, 0, attributes=["resource"]))[0]
        for kind in ("attribute", "timing")
    )
    assert wanted.flagged[wanted.label].mean() > 0.8 > 0.3 > other.flagged[other.label].mean()
    assert set(wanted.kind) == {"attribute"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"look_for": "end"}, "needs --complete"),
        ({"look_for": "skips"}, "among swap, insert"),
        ({"look_for": "timing"}, "needs real times"),
        ({"complete": True, "refine": False}, "--complete would be ignored"),
        ({"attribute_cols": list("abcdefghi")}, "1 to 8 columns"),
    ],
)
def test_options_that_could_not_take_effect_are_refused(options, message):
    with pytest.raises(UserError, match=message):
        OpenFit.fit(logs.genre_log(), **options)
