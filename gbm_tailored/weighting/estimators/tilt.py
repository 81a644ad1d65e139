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

#: Logits are held above minus this, so that a wild trial step cannot overflow.
_LARGEST_LOGIT = 100
UNLIMITED = Limits(0.0, 1.0)


@dataclass(frozen=True, eq=False)
class BalancingProblem:
    """One block of rows, with the logits to tilt and the features to balance."""

    t: np.ndarray
    w: np.ndarray
    logits: np.ndarray
    #: Shape (features, rows). The first feature is the constant 1.
    features: np.ndarray
    #: The weights that balance are those of the scores held within these limits.
    limits: Limits = UNLIMITED


@dataclass(frozen=True, eq=False)
class RowLosses:
    """Each row's loss, with its first and second derivative in the logit."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True)
class _Loss(Sums):
    """The total loss, with its derivatives in the coefficients."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray


def scores_of(logits: np.ndarray) -> np.ndarray:
    """Return the scores of these logits, strictly between 0 and 1."""
    return np.minimum(expit(np.maximum(logits, -_LARGEST_LOGIT)), BELOW_ONE)


def row_losses(problem: BalancingProblem, coefficients: np.ndarray, estimand: str) -> RowLosses:
    """Return each row's balancing loss under the tilt with these `coefficients`.

    A row that is reweighted pays the odds against its own arm. A row of the target population earns its own arm's
    logit. Overlap weights are bounded, and their balancing loss is log-loss.
    """
    w = problem.w
    sign = 2 * problem.t - 1
    own_logit = sign * (problem.logits + coefficients @ problem.features)
    if estimand == "ato":
        other_arm = expit(-own_logit)
        return RowLosses(
            value=w * np.logaddexp(0, -own_logit),
            slope=-sign * w * other_arm,
            curvature=w * other_arm * (1 - other_arm),
        )

    if estimand == "ate":
        in_target = reweighted = w
    else:
        in_target = w * (problem.t == (estimand == "att"))
        reweighted = w - in_target
    floors = logit([1 - problem.limits.high, problem.limits.low])
    floor = np.maximum(floors, -_LARGEST_LOGIT)[problem.t]
    below_floor = np.maximum(floor - own_logit, 0)  # There the loss goes on as a straight line.
    odds = reweighted * np.exp(-own_logit - below_floor)
    return RowLosses(
        value=odds * (1 + below_floor) - in_target * own_logit,
        slope=-sign * (odds + in_target),
        curvature=odds * (below_floor == 0),
    )


def _block_loss(problem: BalancingProblem, coefficients: np.ndarray, estimand: str) -> _Loss:
    losses = row_losses(problem, coefficients, estimand)
    features = problem.features
    return _Loss(
        value=losses.value.sum(),
        gradient=features @ losses.slope,
        hessian=(features * losses.curvature) @ features.T,
    )


def solve_tilt(problem: Blocks[BalancingProblem], estimand: str, ridge: np.ndarray, total: float) -> np.ndarray:
    """Return the tilt's coefficients. `ridge` holds each one's penalty, and `total` is the sum of sample weights."""

    @cache
    def penalised(point: tuple[float, ...]) -> _Loss:
        coefficients = np.array(point)
        penalty = _Loss(ridge @ coefficients**2 / 2, ridge * coefficients, np.diag(ridge))
        loss = problem.sum(lambda block: _block_loss(block, coefficients, estimand)) + penalty
        return _Loss(loss.value / total, loss.gradient / total, loss.hessian / total)

    solution = minimize(
        lambda x: penalised(tuple(x)).value,
        np.zeros(len(ridge)),
        jac=lambda x: penalised(tuple(x)).gradient,
        hess=lambda x: penalised(tuple(x)).hessian,
        method="trust-exact",
        options={"gtol": 1e-7, "maxiter": 150},
    )
    return solution.x
