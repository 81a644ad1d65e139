"""Tilt logits by a linear function of some features, until the weighted arms agree on those features.

The coefficients minimise the covariate balancing scoring rule of Zhao (2019), which is convex, and stationary exactly
where the arms agree. The tilted score is still one function of the covariates, the same for both arms.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from ..._core.rows.blocks import Blocks
from ..._core.rows.sums import Sums
from ...plugin.rules.base import BELOW_ONE
from .bounds import Limits

#: Odds are capped at exp of this, so that a wild trial step cannot overflow.
_LARGEST_LOGIT = 100
UNLIMITED = Limits(0.0, 1.0)


@dataclass(frozen=True, eq=False)
class BalancingProblem:
    """One block. `features` has the shape (features, rows), and starts with the constant 1.

    The weights that balance are those of the scores held within the `limits`.
    """

    t: np.ndarray
    w: np.ndarray
    logits: np.ndarray
    features: np.ndarray
    limits: Limits = UNLIMITED


def scores_of(logits: np.ndarray) -> np.ndarray:
    return np.minimum(expit(np.maximum(logits, -_LARGEST_LOGIT)), BELOW_ONE)


@dataclass(frozen=True, eq=False)
class RowLosses:
    """Each row's loss, with its first and second derivative in the logit."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True)
class _Loss(Sums):
    value: float
    gradient: np.ndarray
    hessian: np.ndarray


def row_losses(problem: BalancingProblem, coefficients: np.ndarray, estimand: str) -> RowLosses:
    """A row that is reweighted pays the odds against its own arm. A row of the target earns its own arm's logit."""
    t, w, features = problem.t, problem.w, problem.features
    sign = 2 * t - 1
    own_logit = sign * (problem.logits + coefficients @ features)
    if estimand == "ato":  # Overlap weights are bounded, and their balancing loss is log-loss.
        other = expit(-own_logit)
        return RowLosses(w * np.logaddexp(0, -own_logit), -sign * w * other, w * other * (1 - other))
    in_target = w if estimand == "ate" else w * (t == (estimand == "att"))
    reweighted = w if estimand == "ate" else w - in_target
    lowest = np.maximum(logit([1 - problem.limits.high, problem.limits.low]), -_LARGEST_LOGIT)[t]
    beyond = np.maximum(lowest - own_logit, 0)  # There the loss goes on as a straight line.
    odds = reweighted * np.exp(-own_logit - beyond)
    return RowLosses(odds * (1 + beyond) - in_target * own_logit, -sign * (odds + in_target), odds * (beyond == 0))


def _loss(problem: BalancingProblem, coefficients: np.ndarray, estimand: str) -> _Loss:
    rows, features = row_losses(problem, coefficients, estimand), problem.features
    return _Loss(rows.value.sum(), features @ rows.slope, (features * rows.curvature) @ features.T)


def solve_tilt(problem: Blocks[BalancingProblem], estimand: str, ridge: np.ndarray, total: float) -> np.ndarray:
    """Return the coefficients. `ridge` holds each one's penalty, and `total` is the sum of the sample weights."""

    @cache
    def penalised(point: tuple[float, ...]) -> _Loss:
        coefficients = np.array(point)
        loss = problem.sum(lambda block: _loss(block, coefficients, estimand))
        loss += _Loss(ridge @ coefficients**2 / 2, ridge * coefficients, np.diag(ridge))
        return _Loss(loss.value / total, loss.gradient / total, loss.hessian / total)

    return minimize(
        lambda x: penalised(tuple(x)).value,
        np.zeros(len(ridge)),
        jac=lambda x: penalised(tuple(x)).gradient,
        hess=lambda x: penalised(tuple(x)).hessian,
        method="trust-exact",
        options={"gtol": 1e-7, "maxiter": 150},
    ).x
