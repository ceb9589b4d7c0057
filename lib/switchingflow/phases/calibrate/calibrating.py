"""Phase B: scores normal events, real and simulated, and makes of them the `Calibration` of reference.py."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from switchingflow import progress
from switchingflow.calibration import groups
from switchingflow.calibration.fdr import FEWEST_ABOVE, FEWEST_PLANTED, PValues
from switchingflow.calibration.nulls import ONE_DAY, STAND_IN, EmpiricalNull, GroupedNull
from switchingflow.calibration.reference import BREAKDOWNS, Calibration, Reference
from switchingflow.calibration.users import ScoredUsers, UserNull
from switchingflow.data.corpus import Workers
from switchingflow.data.counts import SparseCounts
from switchingflow.data.holdout import TAIL_SHARE
from switchingflow.errors import UserError
from switchingflow.evidence.combining import Scorer
from switchingflow.finders.changes.usual import LAST
from switchingflow.kernels.support import rng
from switchingflow.kinds import KINDS, SEQUENCE_KINDS
from switchingflow.phases.calibrate import allowance, sampling, stand_ins, tail_sample
from switchingflow.phases.calibrate.sampling import Sample
from switchingflow.phases.calibrate.tail_sample import NOTHING, StoredLog
from switchingflow.phases.fit.fitting import Fitted

# With fewer, the training log is judged by the held-out events.
FEWEST_IN_SAMPLE = 200
# The top of the training log, where its outliers are looked for. A kind that mostly scores lower is too faint to count.
TOP_SHARE = 0.02
# Normal users make runs too, and the planter has none of the other sources' kinds.
UNCOUNTED = ("run", *KINDS[len(SEQUENCE_KINDS) :])
# At most a share s of normal events has a likelihood ratio of 1 / s. These shares are tried; larger ones tell nothing.
MARKOV_SHARES = np.array([3e-3, 1e-3, 3e-4, 1e-4])
MARKOV_MARGIN = 4.0  # the log of what the sources' ratios average over normal events, or a little more
MARKOV_FACTOR = 3.0  # the ratios are only estimates, so the log must pass that bound by this factor
# The size of each sample, in the model's `calibration_events`. Together they keep calibration near a tenth of a job.
HELD_OUT_BUDGET = 1.5
IN_SAMPLE_BUDGET = 3.0
DAYS_BUDGET = 0.3
CONTEXT_BUDGET = 0.1
NEWCOMERS_BUDGET = 0.04  # for each band of lengths


class Normal(NamedTuple):
    """Real events that are taken to be normal, and stand-ins: some of them, scored again in other circumstances."""

    real: Sample
    days: Sample
    newcomers: Sample
    is_whole_log: bool = False

    @classmethod
    def of(cls, real: Sample, is_whole_log: bool = False) -> Normal:
        nothing = real.where(np.zeros(len(real.statistic), bool))
        return cls(real, nothing, nothing, is_whole_log)

    def raised(self, by: float) -> Normal:
        real, days, newcomers = (each._replace(statistic=each.statistic + by) for each in self[:3])
        return Normal(real, days, newcomers)

    def of_half(self, half: bool) -> Normal:
        real, days, newcomers = (each.where(each.half == half) for each in self[:3])
        return Normal(real, days, newcomers)


class InSample(NamedTuple):
    """Events of the training log, each scored with its own counts left out."""

    normal: Normal
    was_held_out: np.ndarray  # from the first fit
    is_recent: np.ndarray  # in the held-out period; users who are held out whole have earlier events too
    more: SparseCounts  # for a small alpha


def calibrate(workers: Workers, log: StoredLog, fitted: Fitted, method: str, alpha: float, seed: int) -> Calibration:
    """Any alpha can be used afterwards; a small one here makes the samples large enough for it."""
    scorer, method = fitted.scorer, _feasible(method, fitted)
    progress.begin("calibrating", steps=3)
    plain, batches = sampling.simulation_plan(fitted)
    simulated = Sample.join(workers.each(sampling.simulate, batches, (plain, rng.salt(seed, "simulate"))))
    by_simulation = []
    if _uses_simulation(scorer, method):
        more = tail_sample.simulated(
            workers, plain, batches, alpha, len(simulated.statistic), fitted.metadata.events, seed
        )
        by_simulation = [_pooled(scorer, simulated, more)]
    held_out = _held_out(workers, fitted, method, seed)
    progress.advance()

    usual, later, raised_by = Normal.of(simulated), Reference(by_simulation), 0.0
    if held_out and method != "simulate":
        raised_by = _allowance(fitted, held_out.real)
        usual = held_out.raised(raised_by)
        more = tail_sample.held_out(log, fitted, alpha, len(usual.real.statistic), raised_by)
        later = _reference(scorer, usual, by_simulation, more)
    own, in_sample = later, None
    if held_out and method != "simulate" and (in_sample := _in_sample(workers, log, fitted, alpha)):
        own = _reference(scorer, in_sample.normal, by_simulation, in_sample.more)
        if allowance.is_judged_by_both_fits(fitted):
            later = Reference([*later.nulls, dataclasses.replace(own.nulls[0], is_whole_log=False)])
    # Users have no such second reference, so where the allowance leaves out the refitting, equal users get it.
    for_ties = allowance.refitting(fitted.metadata) * (
        in_sample is not None and allowance.is_judged_by_both_fits(fitted)
    )
    own_scored = _scored_users(in_sample.normal.real, own, False) if in_sample else None
    later_users = _user_null(scorer, usual, later, for_ties, own_scored)
    own_users = _user_null(scorer, in_sample.normal, own) if in_sample else later_users
    progress.advance()

    checks = _checks(fitted, method, simulated, held_out, raised_by)
    if held_out and scorer.statistic != "rank":
        checks["top_score"] = np.array(usual.real.statistic.max())
    if held_out:
        checks |= _planted_checks(workers, fitted, later, own, in_sample, seed)
    if in_sample:
        checks |= _glaring(in_sample.normal.real)
        # Without dates the periods are each user's first and last events, which in a finished case are never alike.
        if fitted.metadata.by_date or not scorer.complete:
            checks |= _periods(in_sample, own)
        if scorer.statistic == "refined" and fitted.metadata.by_date and not scorer.complete:
            checks["last_time"] = np.array(np.quantile(in_sample.normal.real.time, LAST, method="higher"))
    ranked = [simulated, usual.real] if method == "both" else [usual.real]
    ranks = [EmpiricalNull.of(-each.rank_p_value) for each in ranked]
    return Calibration(method, later, own, ranks, later_users, own_users, checks, raised_by, later_users.rule)


def _feasible(method: str, fitted: Fitted) -> str:
    if fitted.scorer.statistic == "refined" and method == "simulate":
        raise UserError(
            "a refined model cannot be calibrated by simulation alone; fit with --calibration simulate or --no-refine"
        )
    if not fitted.holdout_scorer and method == "holdout":
        raise UserError("the training log is too small to hold any events out; use --calibration simulate")
    return "simulate" if fitted.scorer.statistic == "baseline" or not fitted.holdout_scorer else method


def _uses_simulation(scorer: Scorer, method: str) -> bool:
    return method != "holdout" and scorer.statistic != "refined" and scorer.sequence.is_sought


def _held_out(workers: Workers, fitted: Fitted, method: str, seed: int) -> Normal | None:
    """Scored in one batch; and as stand-ins, a day at a time with and without context, and as new users."""
    scorer, budget = fitted.holdout_scorer, fitted.scorer.model.calibration_events
    if not scorer:
        return None
    timelines = fitted.held_out.thinned(HELD_OUT_BUDGET * budget)
    real = sampling.scored(workers, scorer, [timelines], held_out=True)
    if method == "simulate" or scorer.complete or scorer.statistic == "rank":
        return Normal.of(real)
    days = [
        stand_ins.days(timelines, 0, int(DAYS_BUDGET * budget), seed),
        stand_ins.days(timelines, stand_ins.CONTEXT_DAYS, int(CONTEXT_BUDGET * budget), seed),
    ]
    normal = Normal.of(real)
    if any(map(len, days)):
        normal = normal._replace(days=sampling.scored(workers, scorer, days, held_out=True).last_days())
    newcomers = stand_ins.newcomers(timelines, int(NEWCOMERS_BUDGET * budget))
    if not fitted.metadata.by_date:
        newcomers += stand_ins.unfinished(timelines, int(NEWCOMERS_BUDGET * budget), seed)
    if newcomers:
        normal = normal._replace(newcomers=sampling.scored(workers, scorer, newcomers, held_out=True))
    return normal


def _in_sample(workers: Workers, log: StoredLog, fitted: Fitted, alpha: float) -> InSample | None:
    scorer, rule, samples = fitted.scorer, fitted.metadata.holdout, []
    if not scorer.sequence.leaves_events_out:
        return None
    if len(stored := fitted.in_sample.thinned(IN_SAMPLE_BUDGET * scorer.model.calibration_events)):
        samples.append(sampling.scored(workers, scorer, [stored], held_out=False))
    samples += tail_sample.more_users(log, fitted)
    if (n_scored := sum(len(each.statistic) for each in samples)) < FEWEST_IN_SAMPLE:
        return None
    real, more = Sample.join(samples), tail_sample.in_sample(log, fitted, alpha, n_scored)
    is_recent = (
        real.time >= rule.cut
        if rule and rule.cut is not None
        else real.progress > 1 - (rule.tail_share if rule else TAIL_SHARE)
    )
    was_held_out = is_recent.copy()  # which is near enough for the further users, who are long
    if rule:
        was_held_out[: stored.n_events] = rule.into_tail(stored) >= 0
    return InSample(Normal.of(real, n_scored == fitted.metadata.events), was_held_out, is_recent, more)


def _planted_checks(
    workers: Workers, fitted: Fitted, later: Reference, own: Reference, in_sample: InSample | None, seed: int
) -> dict[str, np.ndarray]:
    scorer, kinds = fitted.scorer, sampling.planted_kinds(fitted)
    planted, rest = sampling.planted(workers, fitted, kinds, seed)
    checks = {
        "planted_p": later.p_values(planted.statistic, planted.group)[1],
        "own_planted_p": _as_in_training_log(scorer, planted, rest, in_sample, own),
        "plants_runs": np.array("run" in kinds),
    }
    # Finished cases mostly go wrong in other ways than swaps, so they are counted by the way that this log shows most.
    if scorer.complete and in_sample and (kind := _commonest_kind(in_sample.normal.real)) not in (*kinds, *UNCOUNTED):
        p_values = _as_in_training_log(scorer, *sampling.planted(workers, fitted, [kind], seed), in_sample, own)
        if len(p_values) >= FEWEST_PLANTED and np.median(p_values) <= TOP_SHARE:
            checks["own_planted_p"] = p_values
    return checks


def _commonest_kind(sample: Sample) -> str:
    top = sample.statistic >= np.quantile(sample.statistic, 1 - TOP_SHARE)
    return KINDS[np.bincount(sample.kind[top]).argmax() - 1]


def _as_in_training_log(
    scorer: Scorer, planted: Sample, held_out: Sample, in_sample: InSample | None, own: Reference
) -> np.ndarray:
    """The p-values that the planted outliers would get among all periods of the training log.

    The holdout fit scored them, and the final fit scores the log. Both scored the held-out events, so an outlier takes
    the final score of the held-out event that has its rank.
    """
    if not (in_sample and (n := in_sample.was_held_out.sum())):
        return _reference(scorer, Normal.of(held_out), []).p_values(planted.statistic, planted.group)[1]
    first, final = np.sort(held_out.statistic), np.sort(in_sample.normal.real.statistic[in_sample.was_held_out])
    # The very highest ranks rest on a few events, so from there on an outlier keeps its distance from them.
    top = first[int(max(1 - FEWEST_ABOVE / n, 0.5) * len(first))]
    ranks = np.searchsorted(first, np.minimum(planted.statistic, top)) / len(first)
    scores = final[(ranks * n).astype(int)] + np.maximum(planted.statistic - top, 0)
    return own.p_values(scores, planted.group if scorer.complete else planted.group & ~groups.FAMILY)[1]


def _periods(in_sample: InSample, own: Reference) -> dict[str, np.ndarray]:
    """The counts of the training log's p-values, in the held-out period and before it."""
    real, found = in_sample.normal.real, dict[str, np.ndarray]()
    p_values = own.p_values(real.statistic, real.group)[1]
    for name, mask in (("held_out_period", in_sample.is_recent), ("earlier_period", ~in_sample.is_recent)):
        counts = PValues.of(p_values[mask]).counts
        found |= {f"{name}_keys": counts.keys, f"{name}_counts": counts.counts}
    return found


def _glaring(own: Sample) -> dict[str, np.ndarray]:
    """The share of the training log whose ratio is beyond any normal event's, by Markov's inequality."""
    counts = (own.claim >= -np.log(MARKOV_SHARES)[:, None] + MARKOV_MARGIN).sum(axis=1)
    shares = counts / len(own.claim)
    is_clear = (shares > MARKOV_FACTOR * MARKOV_SHARES) & (counts > FEWEST_ABOVE)
    return {"glaring_share": np.max((shares - MARKOV_SHARES) * is_clear)}


def _is_later(fitted: Fitted, held_out: Sample) -> np.ndarray:
    """The later half. Without dates, that is each known user's, and new users have no order."""
    if fitted.metadata.by_date:
        return held_out.time > np.median(held_out.time)
    return np.where(held_out.new_user, held_out.half, held_out.progress > 0.5)


def _allowance(fitted: Fitted, held_out: Sample) -> float:
    if fitted.scorer.statistic == "rank":  # the paper's beta decides alone
        return 0.0
    is_later = _is_later(fitted, held_out)
    [earlier], later = _nulls(fitted.scorer, Normal.of(held_out.where(~is_later))), held_out.where(is_later)
    users = np.cumsum(held_out.opens)[is_later]
    return max(allowance.least(fitted), allowance.for_ageing(earlier, later.statistic, later.group, users))


def _pooled(scorer: Scorer, sample: Sample, more: SparseCounts = NOTHING) -> GroupedNull:
    return GroupedNull(GroupedNull.count(sample.statistic, 0, scorer.grid_steps) + more, scorer.grid_steps)


def _nulls(scorer: Scorer, normal: Normal, more: SparseCounts = NOTHING) -> list[GroupedNull]:
    real, steps = normal.real, scorer.grid_steps
    if scorer.statistic == "rank":
        return [_pooled(scorer, real, more)]
    counts = GroupedNull.count(real.statistic, real.group, steps) + more
    for again in (normal.days, normal.newcomers):
        counts += GroupedNull.count(again.statistic, again.group + STAND_IN, steps)
    return [GroupedNull(counts, steps, groups.FAMILY, normal.is_whole_log)]


def _reference(
    scorer: Scorer, normal: Normal, by_simulation: list[GroupedNull], more: SparseCounts = NOTHING
) -> Reference:
    return Reference(_nulls(scorer, normal, more) + by_simulation)


def _scored_users(sample: Sample, reference: Reference, is_excerpt: np.ndarray | bool) -> ScoredUsers:
    offsets = np.append(np.flatnonzero(sample.opens), len(sample.opens))
    distances, levels, is_whole = (each[sample.opens] for each in (sample.distance, sample.level, sample.is_whole))
    return ScoredUsers(
        offsets, *reference.p_values(sample.statistic, sample.group), distances, is_excerpt, levels, is_whole
    )


def _user_null(
    scorer: Scorer, normal: Normal, reference: Reference, for_ties: float = 0.0, own: ScoredUsers | None = None
) -> UserNull:
    real, days = normal.real, _scored_users(normal.days, reference, True) if len(normal.days.opens) else None
    users = _scored_users(real, reference, real.group[real.opens] & ONE_DAY > 0)
    return UserNull.fit(users, scorer.complete, days, normal.is_whole_log, for_ties, own)


def _checks(
    fitted: Fitted, method: str, simulated: Sample, held_out: Normal | None, raised_by: float
) -> dict[str, np.ndarray]:
    """P-values of events under calibrations that did not see them."""
    scorer = fitted.scorer

    def judged(sample: Sample, by: Normal | None, half: bool) -> np.ndarray:
        """By the given held-out events, and by one half of the simulated ones."""
        nulls = [_pooled(scorer, simulated.where(simulated.half == half))]
        if by and method != "simulate":
            nulls = _nulls(scorer, by) + nulls * _uses_simulation(scorer, method)
        return Reference(nulls).p_values(sample.statistic, sample.group)[1]

    def by_other_half(sample: Sample, by: Normal | None) -> np.ndarray:
        p_values = np.empty(len(sample.half))
        for half in (False, True):
            others = sample.half != half
            p_values[others] = judged(sample.where(others), by and by.of_half(half).raised(raised_by), half)
        return p_values

    checks = {"simulated_p": by_other_half(simulated, None if scorer.statistic == "refined" else held_out)}
    if not held_out:
        return checks
    real, is_later = held_out.real, _is_later(fitted, held_out.real)
    # The later events measured the allowance, so they are judged without that part of it, or they could not fail.
    earlier = Normal.of(real.where(~is_later)).raised(allowance.least(fitted))
    return checks | {
        "p": by_other_half(real, held_out),
        "later_p": judged(real.where(is_later), earlier, False),
        "is_later": is_later,
        "opens": real.opens,
        "day": (real.time // groups.DAY * fitted.metadata.by_date).astype(np.int32),
        **{name: getattr(real, name).astype(np.int8) for name in BREAKDOWNS},
    }
