"""Tilt scores until their weights balance every covariate, or as far as the data allow.

The loss is that of `tilt`. A ridge penalty is lowered step by step, and the step is kept at which a further gain in
balance would no longer be worth the change in the scores.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import logit

from ..._core.inputs.covariates import Covariates
from ..._core.rows.column_sums import impute, mean_and_scale
from ..._core.rows.records import Scored
from .tilt import BalancingProblem, row_losses, scores_of

#: A feature is held within 8 standard deviations, measured without its most extreme values.
_REACH = 8.0
#: Each penalty is this much weaker than the last.
_PENALTY_STEP = 3.0
#: The weakest penalty, for each unit of the target's weight.
_WEAKEST_PENALTY = 1e-4
#: Standardised differences this small are not worth any change.
_BALANCED = 0.005
#: A change of one logit in every score must remove this share of the first imbalance.
_PRICE_OF_A_LOGIT = 0.1
#: No row's logit changes by more than this beyond the range of the scores given.
_LARGEST_EXTENSION = 5.0


def _tamed(values: np.ndarray) -> np.ndarray:
    """Hold each column's outliers near the rest of it."""
    outer = max(1, len(values) // 200)
    ordered = np.sort(values, axis=0)
    inner = ordered.clip(ordered[outer], ordered[-1 - outer]) if len(values) > 2 else ordered
    reach = np.where(inner[-1] > inner[0], _REACH * inner.std(axis=0), np.inf)
    return values.clip(inner.mean(axis=0) - reach, inner.mean(axis=0) + reach)


def _features(data: Covariates, terms: np.ndarray, w: np.ndarray) -> Any:
    """Return the constant, the `terms` and the covariates, standardised and bounded, shape (features, rows)."""
    if data.schema.sparse:
        full, rest = terms, data.expand()
    else:
        full, rest = np.column_stack([terms, data.numeric()]), data.indicators()
    gaps = np.isnan(full)
    full = _tamed(
        impute(full, np.array([np.median(x[~g]) if not g.all() else 0 for x, g in zip(full.T, gaps.T, strict=True)]))
    )
    mean, scale = mean_and_scale(full, w)
    full = np.column_stack([np.ones(len(w)), np.clip((full - mean) / scale, -_REACH, _REACH)])
    if not rest.shape[1]:
        return full.T
    mean, scale = mean_and_scale(rest, w)
    rest = impute(rest, mean) @ sparse.diags(1 / scale)
    # These columns are scaled but not centred, so that they stay sparse.
    rest.data = rest.data.clip(-_REACH, _REACH)
    return sparse.hstack([full, rest], format="csr").T


def _solve(problem: BalancingProblem, estimand: str, ridge: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Newton's method by conjugate gradients, whose time grows with the cells and not with the columns' square."""
    features, curvatures = problem.features, {}

    def value_and_gradient(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        losses = row_losses(problem, coefficients, estimand)
        curvatures[coefficients.tobytes()] = losses.curvature
        return losses.value.sum() + ridge @ coefficients**2 / 2, features @ losses.slope + ridge * coefficients

    def hessian_times(coefficients: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return features @ (curvatures[coefficients.tobytes()] * (direction @ features)) + ridge * direction

    options = {"gtol": 1e-6, "maxiter": 50}
    return minimize(value_and_gradient, first, jac=True, hessp=hessian_times, method="trust-ncg", options=options).x


def balance_covariates(rows: Scored, data: Covariates, terms: np.ndarray, estimand: str) -> np.ndarray:
    """Return the tilted scores. `terms` holds further columns to balance.

    The logit itself is no feature: balancing an out-of-fold logit shrinks it, and its signal with its noise.
    """
    logits, target = logit(rows.p), rows.target(estimand)
    features = _features(data, terms, rows.w)
    problem = BalancingProblem(rows.t, rows.w / target.sum(), logits, features)
    limits = np.array([logits.min() - _LARGEST_EXTENSION, logits.max() + _LARGEST_EXTENSION])

    def gaps(p: np.ndarray) -> np.ndarray:
        control, treated = Scored(t=rows.t, w=rows.w, p=p).arm_weights(estimand)
        return features @ (treated / treated.sum() - control / control.sum())

    count = features.shape[0]
    first_gap = max(float(np.linalg.norm(gaps(rows.p))), _BALANCED)
    penalty = 30.0 * max(1.0, float(count / np.count_nonzero(target)))  # So strong that hardly any score moves.
    coefficients, best_cost, best = np.zeros(count), np.inf, rows.p
    while penalty > _WEAKEST_PENALTY:
        coefficients = _solve(problem, estimand, np.r_[0, np.full(count - 1, penalty)], coefficients)
        change = coefficients @ features
        p = scores_of(np.clip(logits + change, *limits))
        size = np.sqrt(np.cov(change, aweights=target, ddof=0))
        cost = np.linalg.norm(gaps(p)) / first_gap + _PRICE_OF_A_LOGIT * size
        if cost < best_cost:
            best_cost, best = cost, p
        if cost > best_cost + _PRICE_OF_A_LOGIT or np.abs(gaps(p)).max() < _BALANCED:
            break
        penalty /= _PENALTY_STEP
    return best
