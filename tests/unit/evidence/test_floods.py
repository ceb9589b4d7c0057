import numpy as np

import logs
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.evidence.floods.model import FloodModel


def test_only_users_who_outpace_their_peers_have_bursts(monkeypatch):
    log = logs.shop_log(60, 20)
    detector = OpenFit.fit(log, environments=4, sweeps=2, look_for="flood")
    for number, size in enumerate(range(6, 66, 2)):
        actions = ("view",) if number % 2 else ("view", "cart", "review")
        log = logs.with_flood(log, f"u{number:03}", "2026-03-19 12:00", size, 10 * 3 ** (number % 7), actions)
    model, timelines = detector.fitted.scorer.sources["flood"].model, detector.timelines(log)
    sparing, suspects = model.bursts(timelines), model._outpace_peers(timelines, timelines.is_target)
    monkeypatch.setattr(FloodModel, "_outpace_peers", lambda _, t, __: np.ones(len(t), bool))
    assert all(map(np.array_equal, sparing, model.bursts(timelines)))
    assert (timelines.count(sparing.excess.max(axis=1) > 1) > 0).sum() >= 10 and not suspects.all()
