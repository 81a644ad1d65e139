"""Weigh candidate predictions of the effect against each other, and against a constant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import Study
from ..._core.types import FloatArray, IntArray
from ...weighting.estimators.influence import Influences, total_spread

#: A priori, each weight lies within about 0.3 of its start, and their sum within 0.02 of 1. Held-out rows tell the
#: weights only roughly, and a free sum would shrink the folds' mean for noise that only a single fold has.
#: Both were chosen on the tuning designs of benchmarks/helpers/effect_designs.py.
_WEIGHT_SPREAD = 0.3
_SUM_SPREAD = 0.02
#: A floor of 1e-9 of the pseudo-outcomes' variance keeps an outcome without noise from dividing by zero.
_LEAST_NOISE = 1e-9


def _centred_in_folds(values: FloatArray, weight: FloatArray, fold: IntArray) -> FloatArray:
    """Return `values` less their fold's mean.

    A fold's model knows the mean of the other folds, which says the opposite of the fold's own.
    """
    means = safe_divide(np.bincount(fold, weight * values), np.bincount(fold, weight))
    return values - means[fold]


def _dispersion(target: Study, residuals: FloatArray, direction: FloatArray) -> float:
    """Return the noise of a unit of weight, as a slope along `direction` feels it. It heeds clusters and counts."""
    weight = target.w
    information = weight @ direction**2
    is_one_cluster = target.groups is not None and np.ptp(target.groups[weight > 0]) == 0
    if information == 0 or is_one_cluster:
        squares = weight * weight * residuals**2 / target.multiplicity()
        return float(squares.sum() / weight.sum())
    scores = weight * direction * residuals
    influences = Influences.of(target, scores[:, None], weight[:, None])
    variance = total_spread(Blocks(influences)).covariance[0, 0]
    return float(variance / information)


def _posterior(gram: FloatArray, moments: FloatArray, prior: FloatArray) -> tuple[FloatArray, float]:
    """Return the likeliest weights that are not negative, and the probability that they beat a constant effect.

    `gram` and `moments` are the two sides of the normal equations, in units of the noise.
    """
    precision = np.eye(len(prior)) / _WEIGHT_SPREAD**2 + 1 / _SUM_SPREAD**2
    root = np.linalg.cholesky(gram + precision)
    whitened = np.linalg.solve(root, moments + precision @ prior)
    weights, _ = nnls(root.T, whitened)

    # The three parts of the log Bayes factor, by Laplace's approximation.
    log_likelihood = weights @ moments - weights @ gram @ weights / 2
    shift = weights - prior
    prior_penalty = shift @ precision @ shift / 2
    complexity = np.log(root.diagonal()).sum() - np.linalg.slogdet(precision)[1] / 2
    return weights, float(expit(log_likelihood - prior_penalty - complexity))


@dataclass(frozen=True)
class Stacking:
    """The effect is ``intercept + weights @ candidates`` with the probability `varies`, and otherwise `average`."""

    intercept: float
    weights: FloatArray
    varies: float
    average: float

    @classmethod
    def fit(cls, held_out: FloatArray, target: Study, fold: IntArray, prior: FloatArray, average: float) -> Stacking:
        """Return the posterior mix of a constant effect, `average`, and the best blend of the candidates.

        The two start at even odds. `held_out` has the shape (candidates, n), and `prior` holds the blend's start.
        """
        weight = target.w
        candidates = np.array([_centred_in_folds(values, weight, fold) for values in held_out])
        outcome = _centred_in_folds(target.y, weight, fold)
        gram = (candidates * weight) @ candidates.T
        moments = candidates @ (weight * outcome)

        blend = prior @ candidates
        blend_squares = prior @ gram @ prior
        slope = np.clip(prior @ moments / (blend_squares or 1), 0, 1)
        noise = _dispersion(target, outcome - slope * blend, blend)
        noise = max(noise, _LEAST_NOISE * float(np.average(outcome**2, weights=weight)))
        if noise == 0:
            return cls(average, np.zeros(len(prior)), 0.0, average)

        weights, varies = _posterior(gram / noise, moments / noise, prior)
        intercept = np.average(target.y - weights @ held_out, weights=weight)
        return cls(float(intercept), weights, varies, average)

    def predict(self, candidates: FloatArray) -> FloatArray:
        """Return the posterior mean of the effect, from the candidates' predictions, shape (candidates, n)."""
        blend = self.intercept + self.weights @ candidates
        return self.average + self.varies * (blend - self.average)
