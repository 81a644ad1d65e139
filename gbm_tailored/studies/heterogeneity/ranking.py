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
from ...weighting.estimators.formulas import aipw_terms
from ...weighting.estimators.influence import Influences, estimate_from
from ...weighting.estimators.intervals import Estimate
from .learners import Learner
from .sample import QUARTERS

#: The area is the curve's mean over 100 shares. Every fifth is shown.
_POINTS, _SHOWN_EVERY = 100, 5
#: The effect at a cut-off is the mean over the rows within 5% of it.
_NEAR = 0.05
#: For the variance that was not seen, the other arm has a chance of at least 0.1%.
_LEAST_CHANCE = 0.001


@dataclass(frozen=True)
class TargetingCurve:
    """For each share, the mean benefit of that share of the rows, the first in the order, less that of all."""

    shares: np.ndarray
    points: list[Estimate]
    area: Estimate


def _places(priority: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the shares of the weight at which each row starts and ends, highest first. Ties have one stretch."""
    _, level = np.unique(-priority, return_inverse=True)
    edges = np.r_[0, np.bincount(level, weight).cumsum()] / weight.sum()
    return np.array([edges[level], edges[level + 1]])


def _unseen_variance(rows: FittedStudy, influence: np.ndarray) -> float:
    """Return the variance that the rows would add to their own if the treatment were drawn anew, with no variation.

    The ends of an order often hold one arm alone. The pseudo-outcomes there are the outcome model's guesses, which
    look steady because the rare rows that would correct them are absent. Over new draws, a row's squared influence
    has as its mean the present one times the odds of its own arm.
    """
    own_arm = np.where(rows.t, rows.p, 1 - rows.p)
    squares = influence**2 / np.maximum(rows.multiplicity(), 1)
    odds = own_arm / np.maximum(1 - own_arm, _LEAST_CHANCE)
    return max(float(squares @ (odds - 1)), 0.0)


def targeting_curve(
    rows: FittedStudy, estimand: str, priority: np.ndarray, fold: np.ndarray, sign: int = 1
) -> TargetingCurve:
    """Return the curve of rows that are ranked within their `fold`. With `sign` -1, a fall is a benefit."""
    terms = aipw_terms(rows, estimand)
    weight = terms.bottom / terms.bottom.sum()
    excess = sign * (terms.top / terms.bottom.sum() - weight * terms.top.sum() / terms.bottom.sum())
    start, end = places = np.empty((2, len(priority)))
    for label in np.unique(fold):
        places[:, fold == label] = _places(priority[fold == label], weight[fold == label])
    # A fold of equal priorities has no order. Its rows would add only rounding.
    ordered = (start > 0) | (end < 1 - 1e-9)
    excess = excess * ordered

    def among_first(share: float) -> np.ndarray:
        """Return the part of each row that lies in the first `share`."""
        part = np.divide(share - start, end - start, out=(start < share).astype(float), where=end > start)
        return part.clip(0, 1)

    def point(share: float) -> tuple[float, np.ndarray]:
        """Return the curve's height and the rows' influences. Those allow for a cut-off that was estimated."""
        first, near = among_first(share), among_first(share + _NEAR) - among_first(share - _NEAR)
        at_cut_off = near @ excess / (near @ weight)
        contrast = first / share - 1
        height = contrast @ excess
        return height, contrast * (excess - at_cut_off * weight) * ordered - height * weight

    arm_weights = np.column_stack(rows.arm_weights(estimand))

    def estimate(value: float, influence: np.ndarray, method: str) -> Estimate:
        influences = Blocks(Influences.of(rows, influence[:, None], arm_weights))
        added_by_arm = np.full(2, _unseen_variance(rows, influence) / 2)
        return estimate_from(value, influences, sign * np.array([-1.0, 1.0]), method, estimand, added_by_arm)

    shares, points = np.arange(1, _POINTS + 1) / _POINTS, []
    area, area_influence = 0.0, np.zeros(len(priority))
    for number, share in enumerate(shares[:-1], 1):
        height, influence = point(share)
        area, area_influence = area + height / _POINTS, area_influence + influence / _POINTS
        if number % _SHOWN_EVERY == 0:
            points.append(estimate(height, influence, "extra_benefit"))
    points.append(Estimate(0.0, 0.0, "extra_benefit", estimand))  # All rows are the average itself.
    shown = shares[_SHOWN_EVERY - 1 :: _SHOWN_EVERY]
    return TargetingCurve(shown, points, estimate(area, area_influence, "area_under_the_targeting_curve"))


def judge_in_turn(learner: Learner, sign: int) -> TargetingCurve:
    """Return the curve of the last three quarters of the rows, each ranked by a model of the quarters before it."""
    learner.sample.check_quarters("the test of the ranking")
    judged = learner.sample.where(learner.sample.quarter > 0)
    data, priority = learner.columns.narrow(judged.rows.X), np.empty(len(judged.part))
    for quarter in range(1, QUARTERS):
        rows = np.flatnonzero(judged.quarter == quarter)
        priority[rows] = sign * learner.fit_first(quarter).predict(data.take(rows))
    return targeting_curve(judged.rows, judged.options.estimand, priority, judged.quarter, sign)
