"""Phase B: the null distributions of the statistic, from simulation and from real events that the model did not see."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from switchingflow import progress
from switchingflow.data.corpus import Workers
from switchingflow.data.counts import SparseCounts
from switchingflow.errors import UserError
from switchingflow.kernels.support import rng
from switchingflow.method import groups, sampling, tail_sample
from switchingflow.method.fitting import Fitted
from switchingflow.method.reference import BREAKDOWNS, Calibration, Reference
from switchingflow.method.sampling import Sample
from switchingflow.method.scorer import Scorer
from switchingflow.method.tail_sample import NOTHING, StoredLog
from switchingflow.stats.nulls import STAND_IN, EmpiricalNull, GroupedNull, with_near_ties
from switchingflow.stats.users import UserNull

FEWEST_EVENTS = 200
USER_DRIFT_MARGIN = 0.5  # in units of score


class Normal(NamedTuple):
    """Events that are taken to be normal; None where the method has no use for them, or the log has too few."""

    simulated: Sample
    held_out: Sample | None
    newcomers: Sample | None
    in_sample: Sample | None


def calibrate(workers: Workers, log: StoredLog, fitted: Fitted, method: str, alpha: float, seed: int) -> Calibration:
    """Any alpha can be used afterwards; a small one here makes the samples large enough for it."""
    scorer, method = fitted.scorer, _feasible(method, fitted)
    progress.begin("calibrating", steps=3)
    normal = _score_normal_events(workers, fitted, method, seed)
    progress.advance(2)
    real = None if method == "simulate" else normal.held_out

    by_simulation = _simulated_nulls(workers, fitted, method, normal.simulated, alpha, seed)
    out_of_sample = in_sample = Reference(by_simulation)
    if real is not None:
        more = tail_sample.held_out(log, fitted, alpha, real)
        out_of_sample = in_sample = _reference(
            scorer, real, normal.newcomers, by_simulation, more, sampling.drift_margins(fitted, real.new_user)
        )
    if normal.in_sample is not None:
        more = tail_sample.in_sample(log, fitted, alpha, len(normal.in_sample.statistic))
        in_sample = _reference(scorer, normal.in_sample, None, by_simulation, more)

    usual = normal.simulated if real is None else real
    later_users = _user_null(scorer, usual, out_of_sample, USER_DRIFT_MARGIN * fitted.metadata.by_date)
    return Calibration(
        method=method,
        out_of_sample=out_of_sample,
        in_sample=in_sample,
        ranks=[
            EmpiricalNull.of(-each.rank_p_value)
            for each in ([normal.simulated, usual] if method == "both" else [usual])
        ],
        out_of_sample_users=later_users,
        in_sample_users=later_users if normal.in_sample is None else _user_null(scorer, normal.in_sample, in_sample),
        checks=_checks(fitted, method, normal) | _planted_check(workers, fitted, seed),
    )


def _feasible(method: str, fitted: Fitted) -> str:
    if fitted.scorer.statistic == "refined" and method == "simulate":
        raise UserError(
            "a refined model cannot be calibrated by simulation alone; fit with --calibration simulate or --no-refine"
        )
    if not fitted.holdout_scorer and method == "holdout":
        raise UserError("the training log is too small to hold any events out; use --calibration simulate")
    return "simulate" if fitted.scorer.statistic == "baseline" or not fitted.holdout_scorer else method


def _score_normal_events(workers: Workers, fitted: Fitted, method: str, seed: int) -> Normal:
    scorer, budget = fitted.scorer, fitted.scorer.model.calibration_events
    plain, batches = sampling.simulation_plan(fitted)
    simulated = Sample.join(workers.each(sampling.simulate, batches, (plain, rng.salt(seed, "simulate"))))
    if not fitted.holdout_scorer:
        return Normal(simulated, None, None, None)
    timelines = fitted.held_out.thinned(1.5 * budget)
    held_out, newcomers, in_sample = (
        sampling.scored(workers, fitted.holdout_scorer, [timelines], held_out=True),
        None,
        None,
    )
    if method != "simulate":
        if not scorer.complete and (cut := sampling.newcomers(timelines, held_out, budget // 25)):
            newcomers = sampling.scored(workers, fitted.holdout_scorer, cut, held_out=True)
            margins = sampling.drift_margins(fitted, newcomers.new_user)
            newcomers = newcomers._replace(statistic=newcomers.statistic + margins)
        if (scorer.model.leaves_events_out or scorer.fold_models) and fitted.in_sample.n_events >= FEWEST_EVENTS:
            in_sample = sampling.scored(workers, scorer, [fitted.in_sample.thinned(3 * budget)], held_out=False)
    return Normal(simulated, held_out, newcomers, in_sample)


def _pooled(scorer: Scorer, sample: Sample, more: SparseCounts = NOTHING) -> GroupedNull:
    return GroupedNull(GroupedNull.count(sample.statistic, 0, scorer.grid_steps) + more, scorer.grid_steps, capped=(0,))


def _uses_simulation(scorer: Scorer, method: str) -> bool:
    return method != "holdout" and scorer.statistic != "refined"


def _simulated_nulls(
    workers: Workers, fitted: Fitted, method: str, sample: Sample, alpha: float, seed: int
) -> list[GroupedNull]:
    if not _uses_simulation(fitted.scorer, method):
        return []
    more = tail_sample.simulated(
        workers, *sampling.simulation_plan(fitted), alpha, len(sample.statistic), fitted.metadata.events, seed
    )
    return [_pooled(fitted.scorer, sample, more)]


def _reference(
    scorer: Scorer,
    real: Sample,
    newcomers: Sample | None,
    by_simulation: list[GroupedNull],
    more: SparseCounts = NOTHING,
    margin: np.ndarray | None = None,
) -> Reference:
    """A margin of None says that events will be scored by the very model that scored these."""
    if scorer.statistic == "rank":  # one beta serves all events
        return Reference([_pooled(scorer, real, more), *by_simulation])
    counts = GroupedNull.count(with_near_ties(real.statistic, margin), real.group, scorer.grid_steps) + more
    if newcomers is not None:
        counts += GroupedNull.count(newcomers.statistic, newcomers.group + STAND_IN, scorer.grid_steps)
    null = GroupedNull(counts, scorer.grid_steps, groups.LONE_EVENTS, groups.NO_HISTORY)
    return Reference([null if margin is None else null.with_far_margin(), *by_simulation])


def _user_null(scorer: Scorer, sample: Sample, reference: Reference, margin: float | None = None) -> UserNull:
    offsets = np.append(np.flatnonzero(sample.opens), len(sample.opens))
    return UserNull.fit(
        offsets,
        *reference.p_values(sample.statistic, sample.group),
        sample.distance[sample.opens],
        scorer.complete,
        margin,
    )


def _checks(fitted: Fitted, method: str, normal: Normal) -> dict[str, np.ndarray]:
    """P-values of events under calibrations that did not see them."""
    scorer, simulated, held_out = fitted.scorer, normal.simulated, normal.held_out

    def judged(sample: Sample, mask: np.ndarray, others: np.ndarray | None, half: bool) -> np.ndarray:
        """By one half of the simulated events, and the held-out ones under the mask `others`."""
        nulls = [_pooled(scorer, simulated.where(simulated.half == half))]
        reference = Reference(nulls)
        if held_out is not None and others is not None and method != "simulate":
            cut = normal.newcomers and normal.newcomers.where(normal.newcomers.half == half)
            reference = _reference(
                scorer,
                held_out.where(others),
                cut,
                nulls * _uses_simulation(scorer, method),
                margin=sampling.drift_margins(fitted, held_out.new_user[others]),
            )
        return reference.p_values(sample.statistic[mask], sample.group[mask])[1]

    def by_other_half(sample: Sample, with_real: bool) -> np.ndarray:
        p_values = np.empty(len(sample.half))
        for half in (False, True):
            others = held_out.half == half if held_out and with_real else None
            p_values[sample.half != half] = judged(sample, sample.half != half, others, half)
        return p_values

    checks = {"simulated_p": by_other_half(simulated, with_real=scorer.statistic != "refined")}
    if held_out is None:
        return checks
    later = (
        held_out.time > np.median(held_out.time)
        if fitted.metadata.by_date
        else np.where(held_out.new_user, held_out.half, held_out.progress > 0.5)
    )
    checks |= {"p": by_other_half(held_out, with_real=True), "later_p": judged(held_out, later, ~later, False)}
    return checks | {name: getattr(held_out, name).astype(np.int8) for name in BREAKDOWNS}


def _planted_check(workers: Workers, fitted: Fitted, seed: int) -> dict[str, np.ndarray]:
    if not fitted.holdout_scorer:
        return {}
    outliers, rest = sampling.planted(workers, fitted, seed)
    return {"planted_p": _reference(fitted.scorer, rest, None, []).p_values(outliers.statistic, outliers.group)[1]}
