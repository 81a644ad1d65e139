"""Weigh candidate predictions of the effect against each other, and against a constant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import Study
from ...weighting.estimators.influence import Influences, total_spread

#: A priori, each weight lies within about 0.3 of its start, and their sum within 0.02 of 1. Held-out rows tell the
#: weights only roughly, and a free sum would shrink the folds' mean for noise that only a single fold has.
_WEIGHT_SPREAD, _SUM_SPREAD = 0.3, 0.02
#: A floor of 1e-9 of the pseudo-outcomes' variance keeps an outcome without noise from dividing by zero.
_LEAST_NOISE = 1e-9


def _dispersion(target: Study, residuals: np.ndarray, direction: np.ndarray) -> float:
    """Return the noise of a unit of weight, as a slope along `direction` feels it. It heeds clusters and counts."""
    w, squares = target.w, target.w @ direction**2
    independent = float(np.sum(w * w * residuals**2 / target.multiplicity()) / w.sum())
    if squares == 0 or (target.groups is not None and np.ptp(target.groups[w > 0]) == 0):
        return independent
    scores = Influences.of(target, (w * direction * residuals)[:, None], w[:, None])
    return float(total_spread(Blocks(scores)).covariance[0, 0] / squares)


@dataclass(frozen=True)
class Stacking:
    """The effect is ``intercept + weights @ candidates`` with the probability `varies`, and otherwise `average`."""

    intercept: float
    weights: np.ndarray
    varies: float
    average: float

    @classmethod
    def fit(cls, held_out: np.ndarray, target: Study, fold: np.ndarray, prior: np.ndarray, average: float) -> Stacking:
        """Return the posterior mix of a constant effect, `average`, and the best blend of the candidates.

        The two start at even odds. `held_out` has the shape (candidates, n), and `prior` holds the blend's start.
        """
        w = target.w

        def centred(values: np.ndarray) -> np.ndarray:
            """A fold's model knows the mean of the other folds, which says the opposite of the fold's own."""
            return values - safe_divide(np.bincount(fold, w * values), np.bincount(fold, w))[fold]

        candidates, y = np.array([centred(values) for values in held_out]), centred(target.y)
        gram, right = (candidates * w) @ candidates.T, candidates @ (w * y)
        blend = prior @ candidates
        slope = np.clip(prior @ right / (prior @ gram @ prior or 1), 0, 1)
        noise = max(_dispersion(target, y - slope * blend, blend), _LEAST_NOISE * float(np.average(y**2, weights=w)))
        if noise == 0:
            return cls(average, np.zeros(len(prior)), 0.0, average)
        gram, right = gram / noise, right / noise

        precision = np.eye(len(prior)) / _WEIGHT_SPREAD**2 + 1 / _SUM_SPREAD**2
        root = np.linalg.cholesky(gram + precision)
        weights = nnls(root.T, np.linalg.solve(root, right + precision @ prior))[0]
        fit = weights @ right - weights @ gram @ weights / 2
        surprise = (weights - prior) @ precision @ (weights - prior) / 2
        freedom = np.log(root.diagonal()).sum() - np.linalg.slogdet(precision)[1] / 2
        varies = float(expit(fit - surprise - freedom))  # The log Bayes factor, by Laplace's approximation.

        intercept = np.average(target.y - weights @ held_out, weights=w)
        return cls(float(intercept), weights, varies, average)

    def predict(self, candidates: np.ndarray) -> np.ndarray:
        return self.average + self.varies * (self.intercept + self.weights @ candidates - self.average)
