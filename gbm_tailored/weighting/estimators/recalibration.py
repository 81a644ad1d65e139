"""Adjust cross-fitted scores, with a few parameters, so that their weights balance the predicted outcomes.

On the logit scale, the new score is a multiple of the old one, plus a tilt.
docs/reference/defaults.md gives the reasons.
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
#: An outlier's logit is tilted by at most 8 standard deviations of the tilt, or by 2 logits.
_REACH, _LEAST_REACH_IN_LOGITS = 8.0, 2.0
#: A tenth of one row: it only settles features that are collinear.
_RIDGE = 0.1
#: A finer slope would move no estimate by a tenth of its standard error.
_SLOPE_TOLERANCE = 0.005
#: A lenient excess may move IPW by 0.75 standard errors.
_IPW_BIAS = 0.75


class CannotBalanceError(Exception):
    """The arms' predicted outcomes hardly overlap."""


@dataclass(frozen=True)
class _Totals(Sums):
    weight: float
    treated: float
    mu0: float
    mu1: float

    @classmethod
    def of(cls, rows: PredictedOutcomes) -> _Totals:
        return cls(rows.w.sum(), rows.w @ rows.t, rows.w @ rows.mu0, rows.w @ rows.mu1)


def _tilt(block: BalancingProblem, coefficients: np.ndarray) -> np.ndarray:
    return coefficients[1:] @ block.features[1:]


def _tilted_scores(block: BalancingProblem, coefficients: np.ndarray, size: float) -> np.ndarray:
    """Nothing in the loss keeps an outlier's score from 0 or 1, on the side where its weight just tends to 1."""
    reach = max(_REACH * size, _LEAST_REACH_IN_LOGITS)
    return scores_of(block.logits + coefficients[0] + _tilt(block, coefficients).clip(-reach, reach))


def _balance_at(slope: float, study: Blocks[Rows], estimand: str, totals: _Totals, limits: Limits) -> Blocks[Rows]:
    """Stretch the logits about that of the base rate, and then tilt them."""
    base = logit(totals.treated / totals.weight)
    mean0, mean1 = totals.mu0 / totals.weight, totals.mu1 / totals.weight

    def stretched(rows: Rows) -> np.ndarray:
        return base + slope * (logit(rows.p) - base)

    def features(rows: Rows) -> np.ndarray:
        mu0, mu1 = rows.mu0 - mean0, rows.mu1 - mean1
        if estimand in ("att", "atc"):
            return np.array([mu0 if estimand == "att" else mu1])
        # Together these span (1 - p) mu1 + p mu0, whose imbalance is the gap between Hajek and AIPW.
        p = limits.clip(expit(stretched(rows)))
        return np.array([mu0 + mu1, (1 - 2 * p) * (mu1 - mu0)])

    sums = study.sum(lambda rows: column_sums(features(rows).T, rows.w[None]))
    centre, scale = sums.mean().T, np.sqrt(sums.variance()).T
    rounding = 1e-6 * scale.max() + 1e-12 * max(abs(mean0), abs(mean1))
    unit = safe_divide(np.ones_like(scale), scale * (scale > rounding))  # A constant feature is left out.

    def problem_of(rows: Rows) -> BalancingProblem:
        standardised = (features(rows) - centre) * unit
        with_constant = np.vstack([np.ones(len(rows.t)), standardised])
        return BalancingProblem(rows.t, rows.w, stretched(rows), with_constant, limits)

    problem = study.map(problem_of)
    coefficients = solve_tilt(problem, estimand, np.r_[0, np.full(len(unit), _RIDGE)], totals.weight)
    # The size is that of the change in the logits: nearly collinear features can have large, opposed coefficients.
    size = np.sqrt(problem.sum(lambda block: block.w @ _tilt(block, coefficients) ** 2) / totals.weight)
    if size > MAX_TILT:
        raise CannotBalanceError

    def balanced(rows: Rows, block: BalancingProblem) -> Rows:
        p = _tilted_scores(block, coefficients, size)
        bounded, loose = limits.clip(p), limits.loosened().clip(p)
        is_held_back = np.where(rows.t, loose < bounded, loose > bounded)
        return replace(rows, p=bounded, loose_p=np.where(is_held_back, loose, bounded))

    return study.combine(problem, balanced)


def _allowed_excess(study: Blocks[Rows], lenient: bool) -> tuple[float, float]:
    """Sound scores get a `lenient` range: shrinking them would take their signal with their noise, and bias AIPW.

    The excess multiplies the effect in IPW, which sets the other limit.
    """
    chance = 2 / np.sqrt(study.sum(lambda rows: rows.sizes().sum()))
    if not lenient:
        return 0.0, min(MAX_EXCESS_WEIGHT, chance)
    effect = estimate(study, "aipw", "ate")
    most = min(chance, _IPW_BIAS * effect.std_error / abs(effect.estimate)) if effect.estimate else chance
    return -most, most


def choose_slope(excess_at: Callable[[float], float], allowed: tuple[float, float]) -> float:
    """Return the slope nearest to 1 at which the weights' excess over the rows is within `allowed`.

    Weights that add up to too much come from noisy scores, and to too little from timid ones.
    """
    goal = float(np.clip(excess_at(1.0), *allowed))

    def gap(slope: float) -> float:
        return excess_at(slope) - goal

    if gap(1.0) == 0:
        return 1.0
    limit = 0.0 if gap(1.0) > 0 else MAX_SLOPE
    if gap(limit) * gap(1.0) > 0:  # The goal is out of reach.
        return min(1.0, limit, key=lambda slope: abs(gap(slope)))
    return float(brentq(gap, 1.0, limit, xtol=_SLOPE_TOLERANCE))


def recalibrate(sample: Blocks[Rows], estimand: str, lenient: bool = False) -> Blocks[Rows]:
    """Return the sample with balancing scores. Its weights should average about 1.

    `lenient` is for the package's own scores, which also get the limits of stable weights.
    """
    totals, limits = sample.sum(_Totals.of), Limits.for_stable_weights(sample, estimand) if lenient else UNLIMITED

    @cache
    def balanced(slope: float) -> Blocks[Rows]:
        return _balance_at(slope, sample, estimand, totals, limits)

    @cache
    def excess(slope: float) -> float:
        return float(balanced(slope).sum(lambda rows: rows.w @ (rows.t / rows.p))) / totals.weight - 1

    # For the other estimands, balancing the constant already fixes the sum of the weights.
    return balanced(choose_slope(excess, _allowed_excess(sample, lenient)) if estimand == "ate" else 1.0)
