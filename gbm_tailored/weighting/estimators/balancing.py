"""Tilt scores until their weights balance every covariate, or as far as the data allow.

The loss is that of `tilt`. A ridge penalty is lowered step by step, and the step is kept at which a further gain in
balance would no longer be worth the change in the scores.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import logit

from ..._core.inputs.covariates import Covariates
from ..._core.rows.column_sums import impute, mean_and_scale
from ..._core.rows.records import Scored
from ..._core.types import Matrix
from .tilt import BalancingProblem, row_losses, scores_of

# These constants were set by judgement. benchmarks/scores measures the scores that result.
#: A feature is held within this many standard deviations, measured without its most extreme values.
_REACH = 8.0
#: One value in this many, at either end of a column, counts as extreme.
_EXTREME_ONE_IN = 200
#: The first penalty, for each unit of the target's weight, is so strong that hardly any score moves.
_STRONGEST_PENALTY = 30.0
_WEAKEST_PENALTY = 1e-4
#: Each penalty is this many times weaker than the last.
_PENALTY_STEP = 3.0
#: Standardised differences this small are not worth any change.
_BALANCED = 0.005
#: A change of one logit in every score must remove this share of the first imbalance.
_PRICE_OF_A_LOGIT = 0.1
#: No row's logit ends up further than this beyond the range of the logits given.
_LARGEST_EXTENSION = 5.0


def _with_medians_imputed(values: np.ndarray) -> np.ndarray:
    medians = np.zeros(values.shape[1])
    for j, column in enumerate(values.T):
        present = column[~np.isnan(column)]
        if present.size:
            medians[j] = np.median(present)
    return impute(values, medians)


def _winsorised(values: np.ndarray) -> np.ndarray:
    """Return the columns with their outliers held near the rest."""
    bulk = np.sort(values, axis=0)
    if len(values) > 2:
        extreme = max(1, len(values) // _EXTREME_ONE_IN)
        bulk = bulk.clip(bulk[extreme], bulk[-1 - extreme])
    varies = bulk[-1] > bulk[0]
    reach = np.where(varies, _REACH * bulk.std(axis=0), np.inf)
    centre = bulk.mean(axis=0)
    return values.clip(centre - reach, centre + reach)


def _dense_features(values: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return the constant 1, and the columns standardised and bounded."""
    values = _winsorised(_with_medians_imputed(values))
    mean, scale = mean_and_scale(values, w)
    standardised = np.clip((values - mean) / scale, -_REACH, _REACH)
    return np.column_stack([np.ones(len(w)), standardised])


def _sparse_features(values: Matrix, w: np.ndarray) -> Matrix:
    """Return the columns scaled and bounded. They are not centred, so that they stay sparse."""
    mean, scale = mean_and_scale(values, w)
    scaled = impute(values, mean) @ sparse.diags(1 / scale)
    scaled.data = scaled.data.clip(-_REACH, _REACH)
    return scaled


def _features(data: Covariates, terms: np.ndarray, w: np.ndarray) -> Matrix:
    """Return the constant, the `terms` and the covariates, shape (features, rows)."""
    if data.schema.sparse:
        dense_columns = terms
        sparse_columns = data.expand()
    else:
        dense_columns = np.column_stack([terms, data.numeric()])
        sparse_columns = data.indicators()
    features = _dense_features(dense_columns, w)
    if sparse_columns.shape[1]:
        features = sparse.hstack([features, _sparse_features(sparse_columns, w)], format="csr")
    return features.T


def _solve(problem: BalancingProblem, estimand: str, penalty: float, start: np.ndarray) -> np.ndarray:
    """Return the tilt's coefficients, under a ridge `penalty` on all but the constant.

    Newton's method by conjugate gradients takes a time that grows with the cells, and not with the columns' square.
    """
    features = problem.features
    ridge = np.r_[0, np.full(len(start) - 1, penalty)]
    curvatures: dict[bytes, np.ndarray] = {}

    def value_and_gradient(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        losses = row_losses(problem, coefficients, estimand)
        curvatures[coefficients.tobytes()] = losses.curvature
        value = losses.value.sum() + ridge @ coefficients**2 / 2
        gradient = features @ losses.slope + ridge * coefficients
        return value, gradient

    def hessian_times(coefficients: np.ndarray, direction: np.ndarray) -> np.ndarray:
        curvature = curvatures[coefficients.tobytes()]
        return features @ (curvature * (direction @ features)) + ridge * direction

    options = {"gtol": 1e-6, "maxiter": 50}
    return minimize(value_and_gradient, start, jac=True, hessp=hessian_times, method="trust-ncg", options=options).x


def balance_covariates(rows: Scored, data: Covariates, terms: np.ndarray, estimand: str) -> np.ndarray:
    """Return the scores tilted to balance the covariates in `data`, and the further columns in `terms`.

    The logit itself is no feature: balancing an out-of-fold logit shrinks it, and its signal with its noise.
    """
    logits = logit(rows.p)
    lowest_logit = logits.min() - _LARGEST_EXTENSION
    highest_logit = logits.max() + _LARGEST_EXTENSION
    target = rows.target(estimand)
    features = _features(data, terms, rows.w)
    problem = BalancingProblem(rows.t, rows.w / target.sum(), logits, features)

    def imbalance(p: np.ndarray) -> np.ndarray:
        control, treated = Scored(t=rows.t, w=rows.w, p=p).arm_weights(estimand)
        return features @ (treated / treated.sum() - control / control.sum())

    first_imbalance = max(float(np.linalg.norm(imbalance(rows.p))), _BALANCED)
    features_per_row = float(features.shape[0] / np.count_nonzero(target))
    penalty = _STRONGEST_PENALTY * max(1.0, features_per_row)
    coefficients = np.zeros(features.shape[0])
    best_scores = rows.p
    best_cost = np.inf
    while penalty > _WEAKEST_PENALTY:
        coefficients = _solve(problem, estimand, penalty, coefficients)
        change = coefficients @ features
        scores = scores_of(np.clip(logits + change, lowest_logit, highest_logit))
        gaps = imbalance(scores)
        size = np.sqrt(np.cov(change, aweights=target, ddof=0))
        cost = np.linalg.norm(gaps) / first_imbalance + _PRICE_OF_A_LOGIT * size
        if cost < best_cost:
            best_scores = scores
            best_cost = cost
        if cost > best_cost + _PRICE_OF_A_LOGIT or np.abs(gaps).max() < _BALANCED:
            break
        penalty /= _PENALTY_STEP
    return best_scores
