"""The chance that follow-up ends at each step in each way, given the covariates and the arm.

The default outcome model learns each row's relative odds from a sample of person-period rows. A logistic regression on
its out-of-fold predictions, with an intercept for each arm and step, turns them into hazards. So the arms' hazards may
cross freely, and covariates that predict nothing leave the Kaplan-Meier estimate.

The constants here are judgements. benchmarks/effects/survival.py measures the error and the coverage that they give.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import Study
from ..._core.rows.sums import Sums
from ..._core.types import BoolArray, FloatArray, IntArray, Matrix
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.cross_fitting.folds import Folds
from ..pipeline.outcome.cross_fitting import cross_fit_outcomes
from ..pipeline.outcome.model import with_treatment as with_column
from .grid import GridStudy, draws_for, sums_from_each_step
from .request import CENSORED, COMPETING, EVENT

#: The order within a step: a row that is censored at the time of an event was at risk of it.
ENDINGS = (EVENT, COMPETING, CENSORED)
#: A covariate's effect may differ between this many periods, which share the cases equally.
_PERIODS = 3
#: With fewer cases to train on, the hazard depends on the arm and the time alone.
_LEAST_CASES = 20
#: The weight of the person-periods at risk, relative to that of the cases. More would add little precision.
_BASE_WEIGHT = 2.0
#: In a larger study, the cases and the rows at risk are each thinned to about this many, or to this share of the rows.
_SAMPLE_ROWS = 30_000
_SAMPLE_SHARE = 1 / 3
#: The share of the pooled hazard that is mixed into each arm's, so that an arm without cases is still sampled.
_POOLED_SHARE = 0.1
#: A row's grade is the nearest of these log odds ratios, so that the regression needs only a table of counts.
_LOG_ODDS = np.linspace(-6, 6, 121)
_AVERAGE_GRADE = len(_LOG_ODDS) // 2
#: The regression may shrink the predictions to nothing, or stretch them by up to this factor.
_LARGEST_SLOPE = 1.5
#: The most Newton steps for the intercepts, and the longest, in logits.
_NEWTON_STEPS = 50
_LONGEST_NEWTON_STEP = 2.0


@dataclass(frozen=True, eq=False)
class Hazard:
    """A `table` of hazards, shape (arms, steps, grades), and the `period` in which each step lies.

    A row has a grade of risk for each arm and period.
    """

    table: FloatArray
    period: IntArray

    def at(self, step: int, arm: int, grades: IntArray) -> FloatArray:
        """Return each row's hazard. `grades` are those in `arm`, and have the shape (rows, periods)."""
        return self.table[arm, step, grades[:, self.period[step]]]


@dataclass(frozen=True)
class _Counts(Sums):
    """The weight of the `cases`, and of the rows at risk that are `passing` the step, shape (arms, steps, grades)."""

    cases: FloatArray
    passing: FloatArray


@dataclass(frozen=True)
class _Ending:
    """One way for follow-up to end, on a grid with this number of `steps`."""

    status: int
    steps: int

    def cases(self, rows: GridStudy) -> BoolArray:
        """Mark the rows that end this way. To be censored at the horizon is no loss, and so no case."""
        ends_this_way = rows.status == self.status
        if self.status == CENSORED:
            return ends_this_way & (rows.step < self.steps - 1)
        return ends_this_way

    def steps_passed(self, rows: GridStudy) -> IntArray:
        """Return the number of steps at which each row could have ended this way, and did not."""
        later_in_step = ENDINGS[ENDINGS.index(self.status) + 1 :]
        return rows.step + np.isin(rows.status, later_in_step)

    def counts(self, rows: GridStudy, grade: IntArray | int = 0, grades: int = 1) -> _Counts:
        """Tally the rows by their `grade`, which is below `grades`."""

        def tally(step: IntArray, weights: FloatArray) -> FloatArray:
            cell = (rows.t * (self.steps + 1) + step) * grades + grade
            totals = np.bincount(cell, weights, 2 * (self.steps + 1) * grades)
            return totals.reshape(2, -1, grades).astype(float)

        cases = tally(rows.step, rows.w * self.cases(rows))
        reaching = sums_from_each_step(tally(self.steps_passed(rows), rows.w))
        return _Counts(cases[:, :-1], reaching[:, 1:])


class _Dealt(NamedTuple):
    """A block of rows with their folds."""

    rows: Study
    folds: Folds


@dataclass(frozen=True, eq=False)
class _Sampler:
    """Draws person-period rows whose odds of being a case are a row's relative odds (Hanley and Miettinen, 2009).

    Each case enters at its own step. Each row also enters once for all the steps that it passed: at one of them, and
    with their total weight. A step weighs as much as its arm's odds.
    """

    ending: _Ending
    #: Each arm's odds, added up over the steps before each, shape (arms, steps + 1).
    exposure: FloatArray
    period: IntArray
    #: That of the covariates with one more column, the period.
    schema: Schema
    #: A case of a lower weight is kept with a chance in proportion to it, and then given this weight.
    least_weight: float
    seed: int

    def draw(self, rows: GridStudy, folds: Folds) -> _Dealt:
        """Return one block's sample. Each of its rows lies in the fold of the row from which it comes."""
        rng = draws_for(rows, self.seed, f"hazard {self.ending.status}")
        count = len(rows.t)
        exposure = self.exposure[rows.t, self.ending.steps_passed(rows)]
        drawn = rng.random(count) * exposure
        drawn_step = np.choose(rows.t, [np.searchsorted(arm[1:-1], drawn, side="right") for arm in self.exposure])

        # Every row is a candidate twice: first as a case, and then for the steps that it passed.
        is_case = np.repeat([1.0, 0.0], count)
        step = np.r_[rows.step, drawn_step]
        weights = np.r_[rows.w * self.ending.cases(rows), _BASE_WEIGHT * rows.w * exposure]
        least_weights = self.least_weight * np.where(is_case, 1, _BASE_WEIGHT)
        kept = np.flatnonzero(weights > least_weights * rng.random(2 * count))
        source = kept % max(count, 1)

        sample = Study(
            X=self.with_period(rows.X.values[source], self.period[step[kept]]),
            t=rows.t[source],
            y=is_case[kept],
            w=np.maximum(weights, least_weights)[kept],
            groups=None if rows.groups is None else rows.groups[source],
            offset=rows.offset,
        )
        training = folds.training and [np.flatnonzero(np.isin(source, train)) for train in folds.training]
        return _Dealt(sample, Folds(folds.count, folds.held_out_in[source], training))

    def with_period(self, values: Matrix, period: IntArray | int) -> Covariates:
        return Covariates(with_column(values, period), self.schema)


@dataclass(frozen=True)
class _GradeModel:
    """One fold's model of the sample, made to predict each row's grades, shape (periods, arms, rows)."""

    model: FoldModel
    sampler: _Sampler

    def predict(self, data: Covariates) -> IntArray:
        periods = range(self.sampler.period.max() + 1)
        chances = np.array([self.model.predict(self.sampler.with_period(data.values, period)) for period in periods])
        log_odds = logit(chances.clip(0, 1)) + np.log(_BASE_WEIGHT)
        midpoints = (_LOG_ODDS[1:] + _LOG_ODDS[:-1]) / 2
        return np.searchsorted(midpoints, log_odds)


def _exposure(counts: _Counts) -> FloatArray:
    """Return each arm's odds of a case, added up over the steps before each, shape (arms, steps + 1)."""
    cases = counts.cases[..., 0]
    passing = counts.passing[..., 0]
    own_odds = safe_divide(cases, passing)
    pooled_odds = safe_divide(cases.sum(axis=0), passing.sum(axis=0))
    odds = (1 - _POOLED_SHARE) * own_odds + _POOLED_SHARE * pooled_odds
    return np.c_[np.zeros(2), odds.cumsum(axis=1)]


def _learn_grades(
    fitter: CrossFitter, study: Blocks[GridStudy], ending: _Ending, counts: _Counts, period: IntArray
) -> Blocks[IntArray]:
    """Return each row's out-of-fold grades, shape (rows, arms, periods)."""
    most_cases = max(_SAMPLE_ROWS, _SAMPLE_SHARE * study.sum(lambda rows: np.count_nonzero(rows.w)))
    schema = replace(fitter.backend.schema, width=fitter.backend.schema.width + 1, names=None)
    sampler = _Sampler(ending, _exposure(counts), period, schema, counts.cases.sum() / most_cases, fitter.seed)

    with_folds = study.combine(fitter.folds, lambda rows, folds: (rows, folds))
    drawn = with_folds.store(lambda block, sampler: sampler.draw(*block), sampler)
    weight, size = drawn.sum(lambda block: np.array([block.rows.w.sum(), len(block.rows.w)]))
    sample = drawn.map(lambda block: replace(block.rows, w=block.rows.w * size / weight))

    backend = replace(fitter.backend, schema=schema)  # type: ignore[type-var]
    on_sample = replace(fitter, backend=backend, folds=drawn.map(lambda block: block.folds))
    # As with known scores, the model stops at its best round: noise in a hazard is noise in the weights.
    models = [_GradeModel(model, sampler) for model in cross_fit_outcomes(on_sample, sample).models]
    grades = fitter.predict(study, models, (period.max() + 1, 2)).predictions
    return grades.store(lambda values, _: values.T.astype(np.uint8), None)


def _with_intercepts(cases: FloatArray, at_risk: FloatArray, slope: float) -> FloatArray:
    """Return hazards that follow the grades by `slope`, and that expect each arm's cases at each step."""

    def over_grades(values: FloatArray) -> FloatArray:
        return values.sum(axis=2, keepdims=True)

    observed = over_grades(cases)
    intercepts = logit(safe_divide(observed, over_grades(at_risk)))
    for _ in range(_NEWTON_STEPS):
        hazards = expit(intercepts + slope * _LOG_ODDS)
        excess = over_grades(at_risk * hazards) - observed
        change = safe_divide(excess, over_grades(at_risk * hazards * (1 - hazards)))
        if np.abs(change).max() < 1e-9:
            break
        intercepts -= change.clip(-_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)
    return hazards


def _calibrated(counts: _Counts) -> FloatArray:
    """Return the table of hazards that has the greatest likelihood."""
    at_risk = counts.cases + counts.passing

    def gradient(slope: float) -> float:
        residuals = counts.cases - at_risk * _with_intercepts(counts.cases, at_risk, slope)
        return float((residuals @ _LOG_ODDS).sum())

    if gradient(0) <= 1e-9 * counts.cases.sum():
        slope = 0.0
    elif gradient(_LARGEST_SLOPE) >= 0:
        slope = _LARGEST_SLOPE
    else:
        slope = brentq(gradient, 0, _LARGEST_SLOPE, xtol=0.005)
    return _with_intercepts(counts.cases, at_risk, slope)


def _periods(counts: _Counts) -> IntArray:
    """Return each step's period, as 0, 1, ... A step belongs to the period in which its middle case falls."""
    cases = counts.cases[..., 0].sum(axis=0)
    middle_share = safe_divide(cases.cumsum() - cases / 2, cases.sum())
    period = np.minimum(_PERIODS * middle_share, _PERIODS - 1).astype(int)
    return np.unique(period, return_inverse=True)[1]


def _can_be_learnt(fitter: CrossFitter, study: Blocks[GridStudy], ending: _Ending) -> bool:
    """Say whether every fold trains on enough cases, and on both arms of the rows that outlast the first case."""
    if fitter.backend.schema.width == 0:
        return False

    def first_case(rows: GridStudy) -> int:
        return rows.step[ending.cases(rows) & (rows.w > 0)].min(initial=ending.steps)

    first = min(study.each(first_case))

    def training_sizes(rows: GridStudy, folds: Folds) -> IntArray:
        outlasts = ending.steps_passed(rows) > first
        kinds = np.array([ending.cases(rows), outlasts & (rows.t == 0), outlasts & (rows.t == 1)]) & (rows.w > 0)
        return np.array([kinds[:, folds.train(fold)].sum(axis=1) for fold in range(folds.count)])

    by_fold = study.combine(fitter.folds, training_sizes).sum(lambda sizes: sizes)
    cases, controls, treated = by_fold.min(axis=0)
    return bool(cases >= _LEAST_CASES and controls > 0 and treated > 0)


def fit_hazard(
    fitter: CrossFitter, study: Blocks[GridStudy], status: int, steps: int
) -> tuple[Hazard, Blocks[IntArray]]:
    """Return the hazard of ending with this `status`, and each row's grades, shape (rows, arms, periods)."""
    ending = _Ending(status, steps)
    counts = study.sum(ending.counts)
    period = _periods(counts)

    if _can_be_learnt(fitter, study, ending):
        grades = _learn_grades(fitter, study, ending, counts, period)
    else:
        grades = study.map(lambda rows: np.full((len(rows.t), 2, _PERIODS), _AVERAGE_GRADE, np.uint8))
        for _ in range(fitter.count):
            fitter.tick()

    def counts_by_grade(rows: GridStudy, grades: IntArray) -> _Counts:
        """Tally each step by the grades that the rows have in their own arm, in that step's period."""
        own_grades = grades[np.arange(len(rows.t)), rows.t]
        cases, passing = np.zeros((2, 2, steps, len(_LOG_ODDS)))
        for number in np.unique(period):
            in_period = period == number
            tallied = ending.counts(rows, own_grades[:, number], len(_LOG_ODDS))
            cases[:, in_period] = tallied.cases[:, in_period]
            passing[:, in_period] = tallied.passing[:, in_period]
        return _Counts(cases, passing)

    graded = study.combine(grades, counts_by_grade).sum(lambda block: block)
    return Hazard(_calibrated(graded), period), grades
