"""The chance that follow-up ends at each step in each way, given the covariates and the arm.

The default outcome model learns each row's relative odds from a sample of person-period rows. A logistic regression on
its out-of-fold predictions, with an intercept for each arm and step, turns them into hazards. So the arms' hazards may
cross freely, and covariates that predict nothing leave the Kaplan-Meier estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import Study
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.cross_fitting.folds import Folds
from ..pipeline.outcome.model import with_treatment as with_column
from .grid import GridStudy, draws_for, sums_from_each_step
from .request import CENSORED, COMPETING, EVENT

#: The order within a step: a row that is censored at the time of an event was at risk of it.
ENDINGS = (EVENT, COMPETING, CENSORED)
#: A covariate's effect may differ between 3 periods, which share the cases equally.
_PERIODS = 3
#: With fewer than 20 cases, the hazard depends on the arm and the time alone.
_LEAST_CASES = 20
#: The person-periods at risk weigh 2 times as much as the cases. More would add little precision.
_BASE_WEIGHT = 2.0
#: Beyond 30,000 rows, cases and the rows at risk are each thinned to about 30,000, or a third of the rows.
_SAMPLE_ROWS, _SAMPLE_SHARE = 30_000, 1 / 3
#: A tenth of the pooled hazard is mixed into each arm's, so that an arm without cases is still sampled.
_POOLED_SHARE = 0.1
#: Log odds ratios are rounded to these tenths, so that the regression needs only a table of counts.
_LOG_ODDS = np.linspace(-6, 6, 121)
#: The regression may shrink the predictions to nothing, or stretch them up to 1.5 times.
_LARGEST_SLOPE = 1.5
#: The intercepts take at most 50 Newton steps, each of at most 2 logits.
_NEWTON_STEPS, _LARGEST_STEP = 50, 2.0


@dataclass(frozen=True, eq=False)
class Hazard:
    """`table` has the shape (arms, steps, grades). A row has a grade of risk for each arm and `period` of steps."""

    table: np.ndarray
    period: np.ndarray

    def at(self, step: int, arm: Any, grades: np.ndarray) -> np.ndarray:
        """Return each row's hazard. `grades` are those in `arm`, and have the shape (rows, periods)."""
        return self.table[arm, step, grades[:, self.period[step]]]


@dataclass(frozen=True)
class _Ending:
    """One way for follow-up to end, on a grid with this number of `steps`."""

    status: int
    steps: int

    def cases(self, rows: GridStudy) -> np.ndarray:
        """Mark the rows that end this way. To be censored at the horizon is no loss."""
        return (rows.status == self.status) & ((self.status != CENSORED) | (rows.step < self.steps - 1))

    def steps_passed(self, rows: GridStudy) -> np.ndarray:
        """Return the number of steps at which each row could have ended this way, and did not."""
        return rows.step + np.isin(rows.status, ENDINGS[ENDINGS.index(self.status) + 1 :])

    def counts(self, rows: GridStudy, grade: Any = 0, grades: int = 1) -> np.ndarray:
        """Return the weight of the cases, and of the rows that pass, shape (2, arms, steps, grades)."""

        def tally(step: np.ndarray, weights: np.ndarray) -> np.ndarray:
            cell = (rows.t * (self.steps + 1) + step) * grades + grade
            return np.bincount(cell, weights, 2 * (self.steps + 1) * grades).reshape(2, -1, grades)

        passing = sums_from_each_step(tally(self.steps_passed(rows), rows.w))
        return np.array([tally(rows.step, rows.w * self.cases(rows))[:, :-1], passing[:, 1:]], dtype=float)


@dataclass(frozen=True, eq=False)
class _Sampler:
    """Draws person-period rows whose odds of being a case are a row's relative odds (Hanley and Miettinen, 2009).

    Each case enters at its own step. Each row also enters once for all the steps that it passed: at one of them, and
    with their total weight. A step weighs as much as its arm's odds, which `exposure` adds up, shape (arms, steps + 1).
    """

    ending: _Ending
    exposure: np.ndarray
    period: np.ndarray
    schema: Schema
    #: A row of a lower weight is kept in proportion to it, and then given this weight.
    least_weight: float
    seed: int

    def __call__(self, rows: GridStudy, folds: Folds) -> tuple[Study, Folds]:
        rng, count = draws_for(rows, self.seed, f"hazard {self.ending.status}"), len(rows.t)
        total = self.exposure[rows.t, self.ending.steps_passed(rows)]
        drawn = rng.random(count) * total
        passed = np.choose(rows.t, [np.searchsorted(arm[1:-1], drawn, side="right") for arm in self.exposure])
        step, is_case = np.r_[rows.step, passed], np.repeat([1.0, 0.0], count)
        weights = np.r_[rows.w * self.ending.cases(rows), _BASE_WEIGHT * rows.w * total]
        least = self.least_weight * np.where(is_case, 1, _BASE_WEIGHT)
        kept = np.flatnonzero(weights > least * rng.random(2 * count))
        source = kept % max(count, 1)
        sample = Study(
            X=self.covariates(rows.X.values[source], self.period[step[kept]]),
            t=rows.t[source],
            y=is_case[kept],
            w=np.maximum(weights, least)[kept],
            groups=None if rows.groups is None else rows.groups[source],
            offset=rows.offset,
        )
        training = folds.training and [np.flatnonzero(np.isin(source, train)) for train in folds.training]
        return sample, Folds(folds.count, folds.held_out_in[source], training)

    def covariates(self, values: Any, period: Any) -> Covariates:
        return Covariates(with_column(values, period), self.schema)


@dataclass(frozen=True)
class _InPeriods:
    """One fold's model, which predicts each row's grades, shape (periods, arms, rows)."""

    model: Any
    sampler: _Sampler

    def predict(self, data: Covariates) -> np.ndarray:
        periods = range(self.sampler.period.max() + 1)
        chances = np.array([self.model.predict(self.sampler.covariates(data.values, period)) for period in periods])
        log_odds = logit(chances.clip(0, 1)) + np.log(_BASE_WEIGHT)
        return np.searchsorted((_LOG_ODDS[1:] + _LOG_ODDS[:-1]) / 2, log_odds)


def _learn_grades(
    fitter: CrossFitter, study: Blocks[GridStudy], ending: _Ending, counts: np.ndarray, period: np.ndarray
) -> Blocks[np.ndarray]:
    """Return each row's out-of-fold grades, shape (rows, arms, periods)."""
    cases, passing = counts
    odds = (1 - _POOLED_SHARE) * safe_divide(cases, passing) + _POOLED_SHARE * safe_divide(
        cases.sum(axis=0), passing.sum(axis=0)
    )
    exposure = np.pad(odds.cumsum(axis=1), [(0, 0), (1, 0)])
    room = max(_SAMPLE_ROWS, _SAMPLE_SHARE * study.sum(lambda rows: np.count_nonzero(rows.w)))
    schema = replace(fitter.backend.schema, width=fitter.backend.schema.width + 1, names=None)
    sampler = _Sampler(ending, exposure, period, schema, cases.sum() / room, fitter.seed)

    pairs = study.combine(fitter.folds, lambda rows, folds: (rows, folds))
    drawn = pairs.store(lambda pair, draw: draw(*pair), sampler)
    weight, size = drawn.sum(lambda pair: np.array([pair[0].w.sum(), len(pair[0].w)]))
    sample = drawn.map(lambda pair: replace(pair[0], w=pair[0].w * size / weight))
    backend = replace(fitter.backend, schema=schema)  # type: ignore[type-var]
    on_sample = replace(fitter, backend=backend, folds=drawn.map(lambda pair: pair[1]))
    # As with known scores, the model stops at its best round: noise in a hazard is noise in the weights.
    models = [_InPeriods(model, sampler) for model in on_sample.outcomes(sample, None).models]
    grades = fitter.predict(study, models, (period.max() + 1, 2)).predictions
    return grades.store(lambda values, _: values.T.astype(np.uint8), None)


def _with_intercepts(cases: np.ndarray, at_risk: np.ndarray, slope: float) -> np.ndarray:
    """Return hazards that follow the grades by `slope`, and expect each arm's cases at each step."""
    total_cases, total = cases.sum(axis=2, keepdims=True), at_risk.sum(axis=2, keepdims=True)
    intercepts = logit(safe_divide(total_cases, total))
    for _ in range(_NEWTON_STEPS):
        hazards = expit(intercepts + slope * _LOG_ODDS)
        excess = (at_risk * hazards).sum(axis=2, keepdims=True) - total_cases
        change = safe_divide(excess, (at_risk * hazards * (1 - hazards)).sum(axis=2, keepdims=True))
        if np.abs(change).max() < 1e-9:
            break
        intercepts -= change.clip(-_LARGEST_STEP, _LARGEST_STEP)
    return hazards


def _calibrated(cases: np.ndarray, passing: np.ndarray) -> np.ndarray:
    """Return the table of hazards that has the greatest likelihood."""
    at_risk = cases + passing

    def score(slope: float) -> float:
        return float(((cases - at_risk * _with_intercepts(cases, at_risk, slope)) @ _LOG_ODDS).sum())

    if score(0) <= 1e-9 * cases.sum():
        return _with_intercepts(cases, at_risk, 0)
    slope = _LARGEST_SLOPE if score(_LARGEST_SLOPE) >= 0 else brentq(score, 0, _LARGEST_SLOPE, xtol=0.005)
    return _with_intercepts(cases, at_risk, slope)


def fit_hazard(
    fitter: CrossFitter, study: Blocks[GridStudy], status: int, steps: int
) -> tuple[Hazard, Blocks[np.ndarray]]:
    """Return the hazard of ending with this `status`, and each row's grades, shape (rows, arms, periods)."""
    ending = _Ending(status, steps)
    counts = study.sum(ending.counts)[..., 0]
    by_step = counts[0].sum(axis=0)
    middles = safe_divide(by_step.cumsum() - by_step / 2, by_step.sum())
    period = np.unique(np.minimum(_PERIODS * middles, _PERIODS - 1).astype(int), return_inverse=True)[1]

    if _can_be_learnt(fitter, study, ending):
        grades = _learn_grades(fitter, study, ending, counts, period)
    else:
        grades = study.map(lambda rows: np.full((len(rows.t), 2, _PERIODS), len(_LOG_ODDS) // 2, np.uint8))
        for _ in range(fitter.count):
            fitter.tick()

    def graded_counts(rows: GridStudy, grade: np.ndarray) -> np.ndarray:
        own = grade[np.arange(len(rows.t)), rows.t]
        in_period = [ending.counts(rows, own[:, k], len(_LOG_ODDS))[:, :, period == k] for k in np.unique(period)]
        return np.concatenate(in_period, axis=2)

    return Hazard(_calibrated(*study.combine(grades, graded_counts).sum(lambda part: part)), period), grades


def _can_be_learnt(fitter: CrossFitter, study: Blocks[GridStudy], ending: _Ending) -> bool:
    """Say if every fold trains on enough cases, and on both arms of the rows that outlast the first case."""
    first = min(study.each(lambda rows: rows.step[ending.cases(rows) & (rows.w > 0)].min(initial=ending.steps)))

    def sizes(rows: GridStudy, folds: Folds) -> np.ndarray:
        outlasts = ending.steps_passed(rows) > first
        kinds = np.array([ending.cases(rows), outlasts & (rows.t == 0), outlasts & (rows.t == 1)]) * (rows.w > 0)
        return np.array([kinds[:, folds.train(fold)].sum(axis=1) for fold in range(folds.count)])

    cases, *arms = study.combine(fitter.folds, sizes).sum(lambda part: part).min(axis=0)
    return bool(cases >= _LEAST_CASES and min(arms) > 0)
