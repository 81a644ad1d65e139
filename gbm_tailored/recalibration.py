"""Adjust cross-fitted scores, with a few parameters, so that their weights balance the predicted outcome.

On the logit scale, the new score is a multiple of the old one plus a linear function of a constant and the outcome
model's predictions. The coefficients minimise the covariate balancing scoring rule of Zhao (2019), which is
convex and is stationary exactly where the weighted arms agree on those features. The result is still one
function of the covariates, the same for both arms. docs/defaults.md gives the reasons.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit, logit

from ._moments import ratio
from ._sample import Rows, Sample
from .rules.base import BELOW_ONE

#: Each arm's ATE weights may add up to this fraction more than the number of rows, and never to less.
MAX_EXCESS_WEIGHT = 0.02
#: To that end, logits are shrunk, or stretched by up to this factor.
MAX_SLOPE = 2.0
#: A tilt with a larger standard deviation, in logits, means that the arms cannot be balanced.
MAX_TILT = 5.0
_RIDGE = 0.1


class CannotBalanceError(Exception):
    """The arms' predicted outcomes hardly overlap."""


def _features(rows: Rows, p: np.ndarray, estimand: str, means: np.ndarray) -> np.ndarray:
    mu0, mu1 = rows.mu0 - means[0], rows.mu1 - means[1]
    if estimand == "ate":
        # Together these span (1 - p) mu1 + p mu0, whose imbalance is the gap between Hajek and AIPW.
        return np.array([mu0 + mu1, (1 - 2 * p) * (mu1 - mu0)])
    return np.array([mu0 if estimand == "att" else mu1])


def _score(margin: np.ndarray) -> np.ndarray:
    return np.minimum(expit(np.maximum(margin, -100)), BELOW_ONE)


def _loss_terms(rows: Rows, theta: np.ndarray, estimand: str) -> np.ndarray:
    """Return the balancing loss, its gradient and its Hessian, flattened. `rows.X` holds the features."""
    sign = 2 * rows.t - 1
    own = sign * (rows.p + theta @ rows.X)
    # An arm that is reweighted pays exp(-own), its odds; an arm that is a target earns its own logit.
    reweighted = rows.w if estimand == "ate" else rows.w - rows.target(estimand)
    target, odds = rows.target(estimand), reweighted * np.exp(np.minimum(-own, 100))
    gradient = rows.X @ (-sign * (odds + target))
    return np.r_[odds.sum() - target @ own, gradient, ((rows.X * odds) @ rows.X.T).ravel()]


def _tilt(prepared: Sample, estimand: str, size: int, total: float) -> np.ndarray:
    penalty = np.diag(np.r_[0, np.full(size - 1, _RIDGE)])

    @cache
    def terms(point: tuple[float, ...]) -> tuple[float, np.ndarray, np.ndarray]:
        theta = np.array(point)
        sums = prepared.sum(partial(_loss_terms, theta=theta, estimand=estimand))
        value, gradient = sums[0] + theta @ penalty @ theta / 2, sums[1 : size + 1] + penalty @ theta
        return value / total, gradient / total, (sums[size + 1 :].reshape(size, size) + penalty) / total

    theta = minimize(
        lambda x: terms(tuple(x))[:2],
        np.zeros(size),
        jac=True,
        hess=lambda x: terms(tuple(x))[2],
        method="trust-exact",
        options={"gtol": 1e-7, "maxiter": 150},
    ).x
    # The size is that of the change in the logits: nearly collinear features can have large, opposed coefficients.
    if prepared.sum(lambda rows: rows.w @ (theta[1:] @ rows.X[1:]) ** 2) > MAX_TILT**2 * total:
        raise CannotBalanceError
    return theta


def recalibrate(sample: Sample, estimand: str) -> Sample:
    """Return the sample with balancing scores. It needs `mu0` and `mu1`, and weights that average about 1."""
    sums = sample.sum(lambda rows: np.array([np.ones(len(rows.t)), rows.t, rows.mu0, rows.mu1]) @ rows.w)
    total, base, means = sums[0], logit(sums[1] / sums[0]), sums[2:] / sums[0]

    @cache
    def solve(slope: float) -> tuple[Sample, float]:
        def rescaled(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
            margin = base + slope * (logit(rows.p) - base)
            return margin, _features(rows, expit(margin), estimand, means)

        def moments(rows: Rows) -> np.ndarray:
            features = rescaled(rows)[1]
            return np.array([features, features**2]) @ rows.w

        centre, square = sample.sum(moments) / total
        scale = np.sqrt(np.maximum(square - centre**2, 0))
        # A feature that is constant, but for rounding, is left out.
        unit = ratio(np.ones(len(scale)), scale * (scale > 1e-6 * scale.max() + 1e-12 * np.abs(means).max()))

        def prepare(rows: Rows) -> Rows:
            margin, features = rescaled(rows)
            features = np.vstack([np.ones(len(margin)), (features - centre[:, None]) * unit[:, None]])
            return Rows(rows.t, rows.y, margin, rows.w, X=features)

        def adjust(rows: Rows) -> Rows:
            prepared = prepare(rows)
            return replace(rows, p=_score(prepared.p + theta @ prepared.X))

        theta = _tilt(sample.map(prepare), estimand, len(scale) + 1, total)
        adjusted = sample.map(adjust)
        return adjusted, float(adjusted.sum(lambda rows: rows.w @ (rows.t / rows.p))) / total - 1

    # For the ATT and the ATC, balancing the constant already fixes the sum of the weights.
    if estimand != "ate":
        return solve(1.0)[0]
    # Weights that add up to too much come from noisy scores, and to too little from timid ones.
    most = min(MAX_EXCESS_WEIGHT, 2 / np.sqrt(total))
    goal = float(np.clip(solve(1.0)[1], 0, most))

    def gap(slope: float) -> float:
        return solve(slope)[1] - goal

    if gap(1.0) == 0:
        return solve(1.0)[0]
    limit = 0.0 if gap(1.0) > 0 else MAX_SLOPE
    if gap(limit) * gap(1.0) > 0:  # The goal is out of reach.
        return solve(min(1.0, limit, key=lambda slope: abs(gap(slope))))[0]
    return solve(brentq(gap, 1.0, limit, xtol=0.005))[0]
