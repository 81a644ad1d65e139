"""Adjust cross-fitted scores, with a few parameters, so that their weights balance the predicted outcomes.

On the logit scale, the new score is a multiple of the old one, plus a tilt. The constants were tuned on the tuning
designs of benchmarks/helpers, and docs/reference/defaults.md gives the reasons.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import column_sums, safe_divide
from ..._core.rows.records import PredictedOutcomes
from ..._core.rows.sums import Sums
from .bounds import Limits
from .formulas import estimate
from .tilt import UNLIMITED, BalancingProblem, scores_of, solve_tilt

Rows = TypeVar("Rows", bound=PredictedOutcomes)

#: Each arm's ATE weights may add up to this fraction more than the number of rows, and never to less.
MAX_EXCESS_WEIGHT = 0.02
#: To that end, logits are shrunk, or stretched by up to this factor.
MAX_SLOPE = 2.0
#: A tilt with a larger standard deviation, in logits, means that the arms cannot be balanced.
MAX_TILT = 5.0
#: An outlier's logit is tilted by at most this many standard deviations of the tilt.
_REACH = 8.0
#: Any row's logit may be tilted by this much.
_LEAST_REACH_IN_LOGITS = 2.0
#: The penalty is a tenth of one row, so it only settles features that are collinear.
_RIDGE = 0.1
#: A finer slope would move no estimate by a tenth of its standard error.
_SLOPE_TOLERANCE = 0.005
#: A lenient excess of weight may move IPW by this many standard errors.
_IPW_BIAS = 0.75
#: An excess this small is always allowed, so that the error of the solver does not choose the slope.
_ROUNDING = 1e-5


class CannotBalanceError(Exception):
    """The arms' predicted outcomes hardly overlap."""


@dataclass(frozen=True)
class _Totals(Sums):
    """The sum of the sample weights, and the weighted sums of the treatment and the predictions."""

    weight: float
    treated: float
    mu0: float
    mu1: float

    @classmethod
    def of(cls, rows: PredictedOutcomes) -> _Totals:
        return cls(rows.w.sum(), rows.w @ rows.t, rows.w @ rows.mu0, rows.w @ rows.mu1)


def _balancing_problem(
    slope: float, study: Blocks[Rows], estimand: str, totals: _Totals, limits: Limits
) -> Blocks[BalancingProblem]:
    """Return the logits, stretched by `slope` about the base rate's, with the standardised features to balance."""
    base_logit = logit(totals.treated / totals.weight)
    mean0 = totals.mu0 / totals.weight
    mean1 = totals.mu1 / totals.weight

    def stretched(rows: Rows) -> np.ndarray:
        return base_logit + slope * (logit(rows.p) - base_logit)

    def features(rows: Rows) -> np.ndarray:
        mu0 = rows.mu0 - mean0
        mu1 = rows.mu1 - mean1
        if estimand == "att":
            return mu0[None]
        if estimand == "atc":
            return mu1[None]
        # Together these span (1 - p) mu1 + p mu0, whose imbalance is the gap between Hajek and AIPW.
        p = limits.clip(expit(stretched(rows)))
        return np.array([mu0 + mu1, (1 - 2 * p) * (mu1 - mu0)])

    sums = study.sum(lambda rows: column_sums(features(rows).T, rows.w[None]))
    centre = sums.mean().T
    scale = np.sqrt(sums.variance()).T
    rounding = 1e-6 * scale.max() + 1e-12 * max(abs(mean0), abs(mean1))
    inverse_scale = safe_divide(np.ones_like(scale), scale * (scale > rounding))  # A constant feature is left out.

    def of_block(rows: Rows) -> BalancingProblem:
        standardised = (features(rows) - centre) * inverse_scale
        with_constant = np.vstack([np.ones(len(rows.t)), standardised])
        return BalancingProblem(rows.t, rows.w, stretched(rows), with_constant, limits)

    return study.map(of_block)


def _balance_at(slope: float, study: Blocks[Rows], estimand: str, totals: _Totals, limits: Limits) -> Blocks[Rows]:
    """Return the study with its logits stretched by `slope`, and then tilted into balance."""
    problem = _balancing_problem(slope, study, estimand, totals, limits)
    feature_count = 1 if estimand in ("att", "atc") else 2
    ridge = np.r_[0, np.full(feature_count, _RIDGE)]
    coefficients = solve_tilt(problem, estimand, ridge, totals.weight)

    def tilt(block: BalancingProblem) -> np.ndarray:
        return coefficients[1:] @ block.features[1:]

    # The size is that of the change in the logits: nearly collinear features can have large, opposed coefficients.
    size = np.sqrt(problem.sum(lambda block: block.w @ tilt(block) ** 2) / totals.weight)
    if size > MAX_TILT:
        raise CannotBalanceError
    # Nothing in the loss keeps an outlier's score from 0 or 1, on the side where its weight just tends to 1.
    reach = max(_REACH * size, _LEAST_REACH_IN_LOGITS)

    def balanced(rows: Rows, block: BalancingProblem) -> Rows:
        scores = scores_of(block.logits + coefficients[0] + tilt(block).clip(-reach, reach))
        bounded = limits.clip(scores)
        loose = limits.loosened().clip(scores)
        is_held_back = np.where(rows.t, loose < bounded, loose > bounded)
        return replace(rows, p=bounded, loose_p=np.where(is_held_back, loose, bounded))

    return study.combine(problem, balanced)


def _allowed_excess(study: Blocks[Rows], lenient: bool) -> tuple[float, float]:
    """Return the least and the most by which an arm's weights may exceed the rows, as a fraction of them.

    Sound scores get a `lenient` range: shrinking them would take their signal with their noise, and bias AIPW. The
    excess multiplies the effect in IPW, which limits that range.
    """
    by_chance = 2 / np.sqrt(study.sum(lambda rows: rows.sizes().sum()))
    if not lenient:
        return 0.0, min(MAX_EXCESS_WEIGHT, by_chance)
    effect = estimate(study, "aipw", "ate")
    most = by_chance
    if effect.estimate:
        most = min(most, _IPW_BIAS * effect.std_error / abs(effect.estimate))
    most = max(most, _ROUNDING)
    return -most, most


def _choose_slope(excess_at: Callable[[float], float], allowed: tuple[float, float]) -> float:
    """Return the slope nearest to 1 at which the weights' excess over the rows is within `allowed`.

    Weights that add up to too much come from noisy scores, and to too little from timid ones.
    """
    goal = float(np.clip(excess_at(1.0), *allowed))

    def gap(slope: float) -> float:
        return excess_at(slope) - goal

    if gap(1.0) == 0:
        return 1.0
    farthest = 0.0 if gap(1.0) > 0 else MAX_SLOPE
    if gap(farthest) * gap(1.0) > 0:  # The goal is out of reach.
        return min(1.0, farthest, key=lambda slope: abs(gap(slope)))
    return float(brentq(gap, 1.0, farthest, xtol=_SLOPE_TOLERANCE))


def _inverse_probability_totals(rows: PredictedOutcomes) -> np.ndarray:
    """Return each arm's sum of ATE weights, whether or not its rows have an outcome."""
    own_chance = np.where(rows.t, rows.p, 1 - rows.p)
    return np.bincount(rows.t, rows.w / own_chance, 2).astype(float)


def recalibrate(sample: Blocks[Rows], estimand: str, lenient: bool = False) -> Blocks[Rows]:
    """Return the sample with scores that balance its predicted outcomes. Its sample weights should average about 1.

    `lenient` is for the package's own scores, which also get the limits of stable weights.
    """
    totals = sample.sum(_Totals.of)
    limits = Limits.for_stable_weights(sample, estimand) if lenient else UNLIMITED
    # Balancing gives both arms nearly the same total. The smaller's is read, so that the arms' coding has no say.
    arm_sizes = sample.sum(PredictedOutcomes.arm_totals)
    is_smallest = arm_sizes == arm_sizes.min()

    @cache
    def balanced(slope: float) -> Blocks[Rows]:
        return _balance_at(slope, sample, estimand, totals, limits)

    @cache
    def excess(slope: float) -> float:
        weights = balanced(slope).sum(_inverse_probability_totals)
        return float(weights[is_smallest].mean()) / totals.weight - 1

    if estimand != "ate":  # Balancing the constant already fixes the sum of the weights.
        return balanced(1.0)
    return balanced(_choose_slope(excess, _allowed_excess(sample, lenient)))
