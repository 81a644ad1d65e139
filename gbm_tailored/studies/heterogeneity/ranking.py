"""Do the rows that are predicted to gain more do so? The targeting curve of Yadlowsky et al., and its area.

Cross-fitting would not do. Each fold's outcomes would both judge one model and train the others, and where nothing
varies, that makes the folds' scores correlate. So the folds are taken in turn, and each is ranked by a model of those
before it. Given those, its score has mean zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy
from ..._core.types import BoolArray, FloatArray, IntArray
from ...weighting.estimators.formulas import aipw_terms
from ...weighting.estimators.influence import Influences, estimate_from
from ...weighting.estimators.intervals import Estimate
from .learners import Learner
from .sample import QUARTERS

#: The area is the curve's mean over 100 shares. Every fifth is shown.
_POINTS = 100
_SHOWN_EVERY = 5
#: The effect at a cut-off is the mean over the rows within 5% of it.
_NEAR = 0.05
#: For the variance that was not seen, the other arm has a chance of at least 0.1%.
_LEAST_CHANCE = 0.001
#: Sums of shares may miss 1 by this much.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class TargetingCurve:
    """For each share, the mean benefit of that share of the rows, the first in the order, less that of all."""

    shares: FloatArray
    points: list[Estimate]
    area: Estimate


@dataclass(frozen=True)
class Ranks:
    """The share of its fold's weight at which each row starts and ends in an order. Tied rows have one stretch."""

    start: FloatArray
    end: FloatArray

    @classmethod
    def within_folds(cls, priority: FloatArray, weight: FloatArray, fold: IntArray) -> Ranks:
        """Rank the rows of each fold, with the highest `priority` first."""
        start = np.empty(len(priority))
        end = np.empty(len(priority))
        for label in np.unique(fold):
            rows = fold == label
            _, level = np.unique(-priority[rows], return_inverse=True)
            level_weights = np.bincount(level, weight[rows])
            edges = np.r_[0, level_weights.cumsum()] / weight[rows].sum()
            start[rows] = edges[level]
            end[rows] = edges[level + 1]
        return cls(start, end)

    @property
    def is_ordered(self) -> BoolArray:
        """False for the rows of a fold whose priorities are all equal."""
        return (self.start > 0) | (self.end < 1 - _ROUNDING)

    def part_among_first(self, share: float) -> FloatArray:
        """Return the part of each row that lies in the first `share` of the order."""
        length = self.end - self.start
        part = (self.start < share).astype(float)
        np.divide(share - self.start, length, out=part, where=length > 0)
        return part.clip(0, 1)


def unseen_variance(rows: FittedStudy, influence: FloatArray) -> float:
    """Return the variance that the rows would add to their own if the treatment were drawn anew, with no variation.

    The ends of an order often hold one arm alone. The pseudo-outcomes there are the outcome model's guesses, which
    look steady because the rare rows that would correct them are absent. Over new draws, a row's squared influence
    has as its mean the present one times the odds of its own arm.
    """
    own_arm = np.where(rows.t, rows.p, 1 - rows.p)
    odds = own_arm / np.maximum(1 - own_arm, _LEAST_CHANCE)
    squares = influence**2 / np.maximum(rows.multiplicity(), 1)
    return max(float(squares @ (odds - 1)), 0.0)


@dataclass(frozen=True)
class _RankedRows:
    """Each row's rank, its share of the population's `weight`, and its part of the benefit above the average."""

    ranks: Ranks
    weight: FloatArray
    excess: FloatArray

    @classmethod
    def of(cls, rows: FittedStudy, estimand: str, priority: FloatArray, fold: IntArray, sign: int) -> _RankedRows:
        terms = aipw_terms(rows, estimand)
        total = terms.bottom.sum()
        weight = terms.bottom / total
        excess = sign * (terms.top / total - weight * terms.top.sum() / total)
        ranks = Ranks.within_folds(priority, weight, fold)
        return cls(ranks, weight, excess * ranks.is_ordered)  # Rows without an order would add only rounding.

    def height_at(self, share: float) -> tuple[float, FloatArray]:
        """Return the curve's height, and the rows' influences on it. Those allow for a cut-off that was estimated."""
        among_first = self.ranks.part_among_first
        contrast = among_first(share) / share - 1
        height = float(contrast @ self.excess)

        near = among_first(share + _NEAR) - among_first(share - _NEAR)
        excess_at_cut_off = near @ self.excess / (near @ self.weight)
        above_cut_off = self.excess - excess_at_cut_off * self.weight
        influence = contrast * above_cut_off * self.ranks.is_ordered - height * self.weight
        return height, influence


def targeting_curve(
    rows: FittedStudy, estimand: str, priority: FloatArray, fold: IntArray, sign: int = 1
) -> TargetingCurve:
    """Return the curve of rows that are ranked within their `fold`. With `sign` -1, a fall is a benefit."""
    ranked = _RankedRows.of(rows, estimand, priority, fold, sign)
    arm_weights = np.column_stack(rows.arm_weights(estimand))
    arm_slopes = sign * np.array([-1.0, 1.0])

    def estimate(value: float, influence: FloatArray, method: str) -> Estimate:
        influences = Blocks(Influences.of(rows, influence[:, None], arm_weights))
        added_by_arm = np.full(2, unseen_variance(rows, influence) / 2)
        return estimate_from(value, influences, arm_slopes, method, estimand, added_by_arm)

    shares = np.arange(1, _POINTS + 1) / _POINTS
    points = []
    area = 0.0
    area_influence = np.zeros(len(priority))
    for number, share in enumerate(shares[:-1], 1):
        height, influence = ranked.height_at(share)
        area += height / _POINTS
        area_influence += influence / _POINTS
        if number % _SHOWN_EVERY == 0:
            points.append(estimate(height, influence, "extra_benefit"))
    points.append(Estimate(0.0, 0.0, "extra_benefit", estimand))  # All rows are the average itself.

    shown = shares[_SHOWN_EVERY - 1 :: _SHOWN_EVERY]
    return TargetingCurve(shown, points, estimate(area, area_influence, "area_under_the_targeting_curve"))


def judge_in_turn(learner: Learner, sign: int) -> TargetingCurve:
    """Return the curve of the last three quarters of the rows, each ranked by a model of the quarters before it."""
    sample = learner.sample
    sample.check_size("the test of the ranking")
    judged = sample.where(sample.quarter > 0)
    data = learner.columns.narrow(judged.rows.X)
    priority = np.empty(len(judged.part))
    for quarter in range(1, QUARTERS):
        model = learner.fit_apart(sample.quarter < quarter)
        rows = np.flatnonzero(judged.quarter == quarter)
        priority[rows] = sign * model.predict(data.take(rows))
    return targeting_curve(judged.rows, sample.options.estimand, priority, judged.quarter, sign)
